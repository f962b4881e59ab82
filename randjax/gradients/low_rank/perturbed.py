"""A weight and its low-rank perturbation, kept apart."""

import dataclasses
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from randjax.gradients.interface import working_dtype
from randjax.gradients.low_rank.estimator import Factors, expand
from randjax.gradients.rounding import Rounding


class Perturbed(eqx.Module):
    """The array `base + expand(factors)`.

    Attributes:
        base: The part that all probes share.
        factors: This probe's own part.
        rounding: How this probe rounds to half precision.
        sources: The numbers of the leaves that it was made from.
    """

    base: Float[Array, "..."]
    factors: Factors
    rounding: Rounding
    sources: frozenset[int] = eqx.field(static=True)

    def replace(self, base: Array, factors: Factors) -> "Perturbed":
        """Other parts, for the same probe and leaves."""
        return dataclasses.replace(self, base=base, factors=factors)

    def dense(self) -> Float[Array, "..."]:
        """The sum itself."""
        dtype = working_dtype(self.base)
        exact = self.base.astype(dtype) + expand(self.factors).astype(dtype)
        return self.rounding.apply(exact, self.base.dtype, min(self.sources))


def bind(equation: Any, *arrays: Any, **changes: Any) -> Any:
    """Apply an equation's operation to other operands, with some parameters changed."""
    primitive = equation.primitive
    return primitive.bind(*arrays, **primitive.get_bind_params({**equation.params, **changes}))
