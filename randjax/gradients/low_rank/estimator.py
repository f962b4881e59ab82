"""The estimator whose perturbation of a matrix is a sum of outer products."""

import functools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import sampling
from randjax.checks.fields import option
from randjax.gradients.interface import Estimator, Index, Leaves, Shapes

# Arrays that stand for Σ_t Π_k factors[k][t]. After the axis of terms t, each has the axes of
# that array, at full length or at length 1.
Factors: TypeAlias = list[Float[Array, "terms ..."]]


class LowRank(Estimator):
    """A matrix is perturbed by Δ = ABᵀ/√rank, where A and B have entries ±1, and K = Δ.

    Then x·(W + rΔ) = x·W + r(x·A)Bᵀ/√rank, so all probes share one product with W, and an
    estimate costs about as much as inference. The loss needs no change for that. An array with
    more axes gets one factor for each; vectors and scalars are perturbed as by `SPSA`.

    Args:
        rank: The number of outer products. Δ's entries are uncorrelated at every rank, and
            nearer to independent normal ones at a higher rank.

    Reference:
        Sarkar et al. (2025), "Evolution strategies at the hyperscale", arXiv 2511.16652.
    """

    rank: int = option(1, at_least=1)

    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        perturbation = [expand(factors) for factors in self.draw_factors(key, shapes)]
        return perturbation, perturbation

    def draw_factors(self, key: PRNGKeyArray, shapes: Shapes) -> list[Factors]:
        """Each leaf's Δ, not multiplied out."""
        keys = [key] if len(shapes) == 1 else sampling.split(key, len(shapes))
        return [self._factors(keys[i], leaf) for i, leaf in enumerate(shapes)]

    def _factors(self, key: PRNGKeyArray, leaf: jax.ShapeDtypeStruct) -> Factors:
        if leaf.ndim < 2:
            return [sampling.rademacher(key, leaf.shape, leaf.dtype)[None]]
        factors = []
        for axis, own in enumerate(sampling.split(key, leaf.ndim)):
            signs = sampling.rademacher(own, (self.rank, leaf.shape[axis]), leaf.dtype)
            others = [1 + other for other in range(leaf.ndim) if other != axis]
            factors.append(jnp.expand_dims(signs, others))
        # On a CPU, arithmetic is slow along a last axis of length 1, which the others have.
        return [*factors[:-1], factors[-1] / math.sqrt(self.rank)]


def expand(factors: Factors) -> Float[Array, "..."]:
    """Multiply the factors out. An axis along which none of them varies keeps length 1."""
    if len(factors[0]) == 1:
        return functools.reduce(jnp.multiply, factors)[0]
    shape = np.broadcast_shapes(*(factor.shape[1:] for factor in factors))
    operands = [item for factor in factors for item in labelled(factor, range(factor.ndim))]
    kept = [axis for axis, length in enumerate(shape, 1) if length != 1]
    return jnp.einsum(*operands, kept, precision="highest").reshape(shape)


def labelled(array: Array, labels: range | list[int]) -> tuple[Array, list[int]]:
    """An operand of `einsum`: the array and its axes' labels, less the axes of length 1."""
    return array.squeeze(), [label for label, n in zip(labels, array.shape, strict=True) if n != 1]
