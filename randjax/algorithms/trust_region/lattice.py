"""Integers and choices in a trust region.

An integer is modelled like any coordinate while the region is wide enough to hold another whole
number, and then stays where it is. A choice is never modelled, since its options have no order.
What the region holds fixed is left to `polls`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.trust_region.archive import Archive
from randjax.algorithms.trust_region.model import Model
from randjax.algorithms.trust_region.subproblem import Solution
from randjax.core.task import Task

_ROUNDINGS = 16


def held(frame: Float[Array, "d d"], task: Task) -> Bool[Array, " d"]:
    """The discrete coordinates that a region cannot move."""
    assert task.discrete is not None
    narrow = task.discrete & (jnp.sum(frame**2, axis=1) < 0.5**2)
    return narrow if task.unordered is None else narrow | task.unordered


def narrowed(task: Task, centre: Float[Array, " d"], frame: Float[Array, "d d"]) -> Task:
    """The task with those coordinates pinned at the centre."""
    if task.discrete is None:
        return task
    pinned = held(frame, task)
    lower, upper = (jnp.where(pinned, centre, side) for side in (task.lower, task.upper))
    return task.replace(bounds=(lower, upper))


def of_same_options(archive: Archive, centre: Float[Array, " d"], task: Task) -> Archive:
    """The archive less the points whose choices are not the centre's."""
    if task.unordered is None:
        return archive
    other = jnp.any(task.unordered[None] & (archive.points != centre[None]), axis=1)
    return archive._replace(values=jnp.where(other, jnp.inf, archive.values))


def rounded(
    key: PRNGKeyArray,
    model: Model,
    solution: Solution,
    centre: Float[Array, " d"],
    frame: Float[Array, "d d"],
    inverse: Float[Array, "d d"],
    task: Task,
) -> Float[Array, " d"]:
    """The model's lowest among some roundings of its step, the first plain and the rest dithered.

    Coordinates are rounded in turn, and each time the later ones follow along the model's valley,
    as in Babai's (1986) nearest plane algorithm.
    """
    discrete = task.discrete
    assert discrete is not None
    stiffness = abs(solution.curvatures + solution.multiplier)
    softness = jnp.min(stiffness) / jnp.maximum(stiffness, float(jnp.finfo(task.dtype).tiny))
    root = frame @ (solution.axes * jnp.sqrt(softness + float(jnp.finfo(task.dtype).eps))[None])
    dither = sampling.uniform(sampling.fold_in(key, 2), (_ROUNDINGS, task.dim), task.dtype) - 0.5
    dither = dither.at[0].set(0)
    lowest, highest = task.snap(task.lower), task.snap(task.upper)

    def round_one(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        points, root = carry
        whole = jnp.clip(jnp.round(points[:, i] + dither[:, i]), lowest[i], highest[i])
        square = root[i] @ root[i]
        follows = jnp.where(discrete[i] & (square > 0), root @ root[i] / square, 0)
        return points + jnp.outer(whole - points[:, i], follows), root - jnp.outer(follows, root[i])

    start = jnp.broadcast_to(centre + frame @ solution.step, dither.shape)
    points = task.snap(task.clip(jax.lax.fori_loop(0, task.dim, round_one, (start, root))[0]))
    steps = (points - centre[None]) @ inverse.T
    # A rounding that leaves the region far behind must promise more to be believed.
    changes = jax.vmap(model.change)(steps) + model.deviation(steps) * (
        jnp.sum(steps**2, axis=1) > 4
    )
    return points[jnp.argmin(jnp.where(jnp.isfinite(changes), changes, jnp.inf))]
