"""Ranks and medians of a small batch. Comparing all pairs is faster than sorting under `vmap`."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

_MAX_PAIRWISE_ROWS = 64


def rank(values: Float[Array, " b"]) -> Float[Array, " b"]:
    """Ranks from 0. Ties go by row, which for independent samples is at random."""
    if len(values) > _MAX_PAIRWISE_ROWS:
        return jnp.argsort(jnp.argsort(values)).astype(values.dtype)
    earlier = np.tri(len(values), k=-1, dtype=bool)
    other, own = values[None], values[:, None]
    return jnp.sum(jnp.where(earlier, other <= own, other < own), axis=1, dtype=values.dtype)


def ranked(values: Float[Array, " b"], ranks: Float[Array, " b"], place: ArrayLike) -> Array:
    """The value of rank `place`."""
    return jnp.sum(jnp.where(ranks == place, values, 0))


def median(values: Float[Array, " b"], among: Bool[Array, " b"]) -> Float[Array, ""]:
    """The median of some values, or `inf` if there are none."""
    values = jnp.where(among, values, jnp.inf)
    ranks, count = rank(values), jnp.sum(among, dtype=values.dtype)
    lower, upper = (ranked(values, ranks, jnp.maximum(n, 0) // 2) for n in (count - 1, count))
    return lower / 2 + upper / 2
