"""The evaluations that the model is fitted to: a fixed number of the nearest and newest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.core.task import Task

_MOST_POINTS = 120
_POINTS_PER_TERM = 2
# Within this square of the distance, in radii, no point is preferred for being nearer.
_NEAR_UNDER_NOISE = 2.0


class Archive(NamedTuple):
    """Empty rows have the value `inf`.

    Attributes:
        repeats: The replications behind each value.
        ages: The additions since each point's own.
    """

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    repeats: Float[Array, " n"]
    ages: Float[Array, " n"]


def capacity(dim: int) -> int:
    """Two points for each of a quadratic's terms. The cost is cubic in it, so it levels off."""
    return max(min(_POINTS_PER_TERM * _count_terms(dim) + 6, _MOST_POINTS), 3 * dim)


def holds_a_regression(dim: int) -> bool:
    """Whether there are enough points beyond a quadratic's terms to average noise away."""
    return capacity(dim) >= 1.5 * _count_terms(dim)


def empty(task: Task) -> Archive:
    """An archive with no evaluation."""
    zeros = jnp.zeros(capacity(task.dim), task.dtype)
    return Archive(zeros[:, None] + task.x0[None], zeros + jnp.inf, zeros + 1, zeros)


def add(
    archive: Archive,
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
    repeats: Float[Array, ""],
    centre: Float[Array, " d"],
    inverse: Float[Array, "d d"],
    noisy: Bool[Array, ""],
) -> Archive:
    """Add the points with finite values, and drop the farthest from `centre`.

    Under noise a wide sample is worth most, so among the near points the oldest go.
    """
    zeros = jnp.zeros_like(values)
    new = Archive(
        jnp.where(jnp.isfinite(values)[:, None], points, centre[None]),
        values,
        zeros + repeats,
        zeros,
    )
    both = Archive(
        *map(jnp.concatenate, zip(archive._replace(ages=archive.ages + 1), new, strict=True))
    )
    squares = jnp.sum(((both.points - centre[None]) @ inverse.T) ** 2, axis=1)
    squares = jnp.where(noisy, jnp.maximum(squares, _NEAR_UNDER_NOISE) + 1e-3 * both.ages, squares)
    # The newest points stay whatever their distance, or the model would ask for them again.
    newest = (both.ages == 0) & (2 * len(values) <= len(archive.values))
    closeness = 1 / (1e-6 + squares) + jnp.where(newest, 1e6, 0)
    closeness = jnp.where(jnp.isfinite(both.values + closeness), closeness, -1)
    _, kept = jax.lax.top_k(closeness, len(archive.values))
    return Archive(*(column[kept] for column in both))


def _count_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2
