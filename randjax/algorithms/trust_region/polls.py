"""Trying the centre's neighbours in the discrete coordinates that the region cannot move.

An integer's neighbours are the next whole numbers, and a choice's are all its other options. A
round goes on until every neighbour of the latest centre has failed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region import lattice
from randjax.algorithms.trust_region import region as regions
from randjax.compiler.control_flow import select
from randjax.core.state import Guide
from randjax.core.task import Task

# After a move, the real coordinates' minimum is sought within this share of their first steps.
_REOPENED = 0.25
# Under constraints, the other coordinates give way to a polled one.
_STIFFNESS = 1e-3


class Poll(NamedTuple):
    """A round under way, or the wait for the next.

    Attributes:
        polled: The round's coordinates.
        cursor, left: The next neighbour's number, and how many must yet fail.
        wait, patience: The region's steps until the next round, and between two rounds.
        last: The region has ended, unless this round moves it.
    """

    polled: Bool[Array, " d"]
    cursor: Int[Array, ""]
    left: Int[Array, ""]
    wait: Int[Array, ""]
    patience: Int[Array, ""]
    last: Bool[Array, ""]


def begin(task: Task) -> Poll | None:
    """No round yet, or `None` if there is no discrete coordinate."""
    if task.discrete is None:
        return None
    zero = jnp.int32(0)
    return Poll(task.discrete, zero, zero, zero, _least_patience(task), jnp.array(False))


def after_step(poll: Poll, region: regions.Region, task: Task) -> Poll:
    """Begin a round if the wait is over, or if the region would end."""
    assert task.discrete is not None
    polled = lattice.held(region.frame, task) | (region.ended & task.discrete)
    count = jnp.sum(_counts(polled, region.centre, task), dtype=jnp.int32)
    due = (count > 0) & ((poll.wait <= 0) | region.ended)
    started = Poll(polled, poll.cursor, count, poll.patience, 2 * poll.patience, region.ended)
    return select(due, started, poll._replace(wait=poll.wait - (count > 0).astype(jnp.int32)))


def request(poll: Poll, region: regions.Region, task: Task) -> tuple[Array, Bool[Array, " q"]]:
    """As many neighbours as the region asks for points, and which of them count."""
    centre, rows = region.centre[None], jnp.arange(len(region.asked), dtype=jnp.int32)
    counts = _counts(poll.polled, region.centre, task)
    number = (poll.cursor + rows) % jnp.maximum(jnp.sum(counts), 1)
    own = number[:, None] - (jnp.cumsum(counts) - counts)[None]
    moved = jnp.where((own == 0) & (centre - 1 > task.lower[None]), centre - 1, centre + 1)
    if task.unordered is not None:
        other = (centre + 1 + own.astype(task.dtype)) % (counts.astype(task.dtype) + 1)[None]
        moved = jnp.where(task.unordered[None], other, moved)
    return jnp.where((own >= 0) & (own < counts[None]), moved, centre), rows < poll.left


def guide(points: Float[Array, "b d"], region: regions.Region, task: Task) -> Guide:
    """How to repair these neighbours."""
    moved = jnp.any(points != region.centre[None], axis=0)
    return Guide.plain(task.replace(scale=jnp.where(moved, _STIFFNESS, 1) * task.scale))


def record(
    poll: Poll,
    region: regions.Region,
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
    kind: regions.ValueKind,
    steps: Float[Array, " d"],
    task: Task,
) -> tuple[Poll, regions.Region]:
    """Move to the best neighbour, in a new region, if it beats the centre by more than noise."""
    assert task.discrete is not None
    best, width = jnp.argmin(values), len(region.asked)
    failed = poll._replace(cursor=poll.cursor + width, left=jnp.maximum(poll.left - width, 0))
    stayed = region._replace(ended=poll.last & (failed.left == 0))

    extents = steps * jnp.linalg.norm(region.frame / steps[:, None], axis=1)
    extents = jnp.maximum(extents, jnp.where(task.discrete, 1, _REOPENED * steps))
    moved = regions.begin(points[best], extents, width, task)._replace(archive=region.archive)
    moved = regions.observe(moved, points, values, kind)._replace(value=values[best])
    count, patience = (
        jnp.sum(_counts(poll.polled, points[best], task), dtype=jnp.int32),
        _least_patience(task),
    )
    renewed = Poll(poll.polled, poll.cursor, count, patience, patience, jnp.array(False))
    return select(values[best] < region.value - kind.error, (renewed, moved), (failed, stayed))


def _counts(polled: Bool[Array, " d"], centre: Float[Array, " d"], task: Task) -> Int[Array, " d"]:
    counts = (centre - 1 > task.lower).astype(jnp.int32) + (centre + 1 < task.upper)
    if task.unordered is not None:
        counts = jnp.where(task.unordered, task.upper, counts).astype(jnp.int32)
    return jnp.where(polled, counts, 0)


def _least_patience(task: Task) -> Int[Array, ""]:
    """About as many steps as a new model of the real coordinates needs."""
    assert task.discrete is not None
    return 3 * (jnp.sum(~task.discrete, dtype=jnp.int32) + 1)
