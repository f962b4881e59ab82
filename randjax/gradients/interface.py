"""What an estimator is: a joint law of a perturbation Δ and a weight K with E[K·Δᵀ] = I."""

import abc
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree

from randjax.checks.fields import check_fields

Leaves: TypeAlias = list[Float[Array, "..."]]
Shapes: TypeAlias = Sequence[jax.ShapeDtypeStruct]
Index: TypeAlias = Int[ArrayLike, ""] | None


class Design(NamedTuple):
    """What a loop must know of an estimator's draws.

    Attributes:
        pairs: The directions in a set. Those of a set complement each other, as the axes do.
        moved: The coordinates that one direction moves.
        extent: The size of Δ's entries that bounds must leave room for.
        variance: E[Δ_i²] of a moved coordinate.
        inflation: The variance of the estimate, relative to that with ±1 entries.
    """

    pairs: int
    moved: int
    extent: float = 1.0
    variance: float = 1.0
    inflation: float = 1.0


class Estimator(eqx.Module):
    """How to draw a perturbation Δ and its weight K, with E[K·Δᵀ] = I.

    Then K·(f(x + rΔ) − f(x − rΔ))/(2r) estimates the gradient of f, and if E[K] = 0 so does
    K·f(x + rΔ)/r. An estimator evaluates nothing and holds no arrays: declare its settings with
    `randjax.option`. A subclass writes `draw_leaves`, and `design` if the default does not fit.
    """

    def __check_init__(self) -> None:
        check_fields(self)

    @abc.abstractmethod
    def draw_leaves(self, key: PRNGKeyArray, shapes: Shapes, index: Index) -> tuple[Leaves, Leaves]:
        """Return Δ and K as lists of arrays with the given shapes and dtypes.

        The directions of a set share their `key`, and `index` numbers them. With `None`, draw any.
        """

    def design(self, dim: int) -> Design:
        """Describe the draws: by default independent ones, whose entries have variance 1."""
        return Design(pairs=1, moved=dim)

    def draw(self, key: PRNGKeyArray, like: PyTree, index: Index = None) -> tuple[PyTree, PyTree]:
        """Return (Δ, K), each with the structure and shapes of `like`.

        Args:
            key: The same key gives the same draw, so a direction need not be stored.
            like: A vector or a pytree, of arrays or `jax.ShapeDtypeStruct`s. Draws have the
                dtype of each leaf, but at least float32.
            index: Which direction of a set, such as the axis of `Coordinate`.
        """
        leaves, structure = jax.tree.flatten(like)
        shapes = working_shapes(leaves)
        perturbation, weight = self.draw_leaves(key, shapes, index)
        for drawn in (perturbation, weight):
            if (got := [jnp.shape(leaf) for leaf in drawn]) != [leaf.shape for leaf in shapes]:
                raise ValueError(
                    f"{type(self).__name__}.draw_leaves must return two lists of arrays with the "
                    f"shapes {[leaf.shape for leaf in shapes]}, but one has {got}."
                )
        return jax.tree.unflatten(structure, perturbation), jax.tree.unflatten(structure, weight)

    def draw_set(self, key: PRNGKeyArray, like: PyTree) -> tuple[PyTree, PyTree]:
        """Return (Δ, K) for one whole set of directions, stacked along a new first axis."""
        pairs = self.design(dimension(jax.tree.leaves(like))).pairs
        if pairs == 1:
            return jax.tree.map(lambda leaf: leaf[None], self.draw(key, like))
        indices = jnp.arange(pairs, dtype=jnp.int32)
        return jax.vmap(lambda index: self.draw(key, like, index))(indices)


def dimension(leaves: Sequence[Any]) -> int:
    """The number of entries, as a Python int, which cannot overflow."""
    return sum(math.prod(leaf.shape) for leaf in leaves)


def working_dtype(*leaves: Any) -> np.dtype:
    """The widest dtype of the leaves that JAX allows, and at least float32."""
    is_double = any(leaf.dtype == np.float64 for leaf in leaves)
    return jax.dtypes.canonicalize_dtype(np.float64 if is_double else np.float32)


def working_shapes(leaves: Sequence[Any]) -> Shapes:
    """The shape of each leaf, with the dtype in which it is perturbed."""
    return [jax.ShapeDtypeStruct(leaf.shape, working_dtype(leaf)) for leaf in leaves]
