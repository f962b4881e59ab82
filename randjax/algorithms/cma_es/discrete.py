"""Integers and choices in a Gaussian search.

A discrete coordinate's deviation has a floor, so that some samples always leave the present whole
number: the margin of Hamano et al. (2022, arXiv:2205.13482). For a choice the Gaussian decides only
whether a sample leaves the present option. Where it goes is uniform among the others, and the
search adopts the options of its best sample, so their order plays no part.
"""

import statistics

import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from randjax.core.task import Task

# The digits of an offset from this multiple on serve as a uniform draw.
_DIGITS = 251.0


def deviations_to_edge(task: Task, population: int) -> Float[Array, " d"]:
    """The most deviations that may lie between the mean and the next whole number's share."""
    deviations = -statistics.NormalDist().inv_cdf(1 / max(task.dim * population, 10))
    if task.unordered is None:
        return jnp.full(task.dim, deviations, task.dtype)
    # Each option must be tried for itself, so up to two samples in five try some.
    count = jnp.sum(task.unordered, dtype=task.dtype)
    return jnp.where(task.unordered, -ndtri(1 / (4 * (count + 2))), deviations)


def near_an_edge(
    mean: Float[Array, " d"], reach: Float[Array, " d"], task: Task
) -> Float[Array, " d"]:
    """The mean, kept within `reach` of the edge of a range's first and last whole number."""
    assert task.discrete is not None
    near = jnp.clip(mean, task.lower + 1 - reach, task.upper - 1 + reach)
    near = jnp.where(task.discrete & (task.lower < task.upper), near, mean)
    return near if task.unordered is None else jnp.where(task.unordered, task.snap(mean), near)


def with_options(
    mean: Float[Array, " d"], offsets: Float[Array, "b d"], task: Task
) -> Float[Array, "b d"]:
    """`mean + offsets`, with some other option wherever a choice's offset exceeds a half."""
    points = mean[None] + offsets
    if task.unordered is None:
        return points
    count = jnp.where(task.unordered, jnp.floor(task.upper) + 1, 1)[None]
    skipped = jnp.floor(_DIGITS * offsets % 1 * (count - 1))
    present = jnp.round(mean)[None]
    options = jnp.where(abs(offsets) > 0.5, (present + 1 + skipped) % count, present)
    return jnp.where(task.unordered[None], options, points)
