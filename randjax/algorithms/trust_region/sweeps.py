"""Local searches one after another, until a whole sweep of them finds nothing better.

In few dimensions a sweep is one search, so the second proves that the first did not just collapse.
In many, each search takes a random block of coordinates and a limited number of points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.wrapping import horizon
from randjax.algorithms.trust_region import local as locals_
from randjax.algorithms.trust_region import meter, phases
from randjax.core.state import Guide
from randjax.core.task import Task

MAX_WHOLE_DIM = 40
_BLOCK, _POINTS_PER_BLOCK = 8, 32
_FASTEST_NARROWING = 0.1


class Sweeps(NamedTuple):
    """The search under way, and the point that it began at.

    Attributes:
        scale: For each coordinate's next search, and `guessed` until its first.
        order, place: The sweep's order of coordinates, and where the present block begins.
        first_span: By how much the first model varied over its region.
        swept_level: The value when the last sweep ended.
    """

    local: locals_.Local
    x: Float[Array, " d"]
    level: Float[Array, ""]
    scale: Float[Array, " d"]
    guessed: Bool[Array, " d"]
    order: Int[Array, " d"]
    place: Int[Array, ""]
    first_span: Float[Array, ""]
    swept_level: Float[Array, ""]
    spent: Float[Array, ""]
    stopped: Bool[Array, ""]

    @property
    def step_size(self) -> Float[Array, " k"]:
        """How far the region reaches along each coordinate of the search."""
        return self.local.extents


def begin(task: Task, rows: int) -> Sweeps:
    """A first search from `task.x0`, in batches of `rows`."""
    order, zero = jnp.arange(task.dim, dtype=jnp.int32), jnp.zeros((), task.dtype)
    size = task.dim if task.dim <= MAX_WHOLE_DIM else _BLOCK
    return Sweeps(
        locals_.begin(_part(task, order[:size]), rows, rows),
        x=task.x0,
        level=zero + jnp.inf,
        scale=task.scale,
        guessed=jnp.zeros(task.dim, bool) if task.guessed is None else task.guessed,
        order=order,
        place=jnp.int32(0),
        first_span=zero,
        swept_level=zero + jnp.inf,
        spent=zero,
        stopped=jnp.array(False),
    )


def request(state: Sweeps) -> tuple[Float[Array, "b d"], Bool[Array, " b"], Int[Array, " b"]]:
    """The next batch: its points, its mask and its streams."""
    points, mask, streams = meter.request(state.local.meter)
    return jax.vmap(_whole, (None, 0))(state, points), mask, streams


def guide(state: Sweeps, task: Task) -> Guide | None:
    """Under constraints, how to repair the next batch. It moves only the present block."""
    block = _block(state)
    part = locals_.guide(state.local, _part(task, block))
    if part is None or len(block) == task.dim:
        return part
    metric = jnp.diag(task.scale).at[block[:, None], block[None]].set(part.metric)
    return Guide(metric, _whole(state, part.lower), _whole(state, part.upper))


def advance(
    state: Sweeps, key: PRNGKeyArray, points: Float[Array, "b d"], values: Array, task: Task
) -> Sweeps:
    """Take the values of the last request."""
    block, left = _block(state), horizon(state.spent, task) - state.spent
    whole = len(block) == task.dim
    part = points if whole else points[:, block]
    local = phases.advance(state.local, key, part, values, left, _part(task, block))
    ends = local.region.ended
    if not whole:
        ends |= local.search.done & (local.points >= _POINTS_PER_BLOCK)
    span = jnp.where(state.first_span == 0, local.region.span, 0)
    state = state._replace(
        local=local, first_span=jnp.where(span < jnp.inf, state.first_span + span, 0)
    )
    return jax.lax.cond(ends, lambda: _next_search(state, key, task), lambda: state)


def answer(state: Sweeps) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The region's centre and its value."""
    region = state.local.region
    return _whole(state, region.centre), jnp.where(
        region.level < jnp.inf, region.level, state.level
    )


def inform(state: Sweeps, points: Float[Array, "n d"], values: Array, task: Task) -> Sweeps:
    """Learn from evaluations that were not asked for. They say nothing of a single block."""
    if len(state.local.scale) < task.dim:
        return state
    return state._replace(local=locals_.inform(state.local, points, values, task))


def _next_search(state: Sweeps, key: PRNGKeyArray, task: Task) -> Sweeps:
    local, block, eps = state.local, _block(state), float(jnp.finfo(task.dtype).eps)
    x, level = answer(state)
    moved = abs(local.region.centre - state.x[block])
    steps = jnp.maximum(jnp.maximum(moved, local.extents), _FASTEST_NARROWING * local.scale)
    swept = state.place + len(block) >= task.dim
    gained = state.swept_level - level > eps**0.75 * abs(level) + eps**1.5 * state.first_span
    order = state.order
    if len(block) < task.dim:
        order = jax.lax.cond(swept, lambda: jax.random.permutation(key, order), lambda: order)
    state = state._replace(
        x=x,
        level=level,
        scale=state.scale.at[block].set(steps / scale_search.FIRST_STEP_IN_SCALES),
        guessed=state.guessed.at[block].set(False),
        order=order,
        place=jnp.where(swept, 0, state.place + len(block)),
        swept_level=jnp.where(swept, level, state.swept_level),
        stopped=swept & ~gained & (local.region.ended | local.noise.exact),
    )
    moved_on = task.replace(x0=x, scale=state.scale, guessed=state.guessed)
    return state._replace(local=locals_.again(local, _part(moved_on, _block(state))))


def _block(state: Sweeps) -> Int[Array, " k"]:
    """The coordinates of the present search."""
    places = state.place + jnp.arange(len(state.local.scale), dtype=jnp.int32)
    return state.order[places % len(state.order)]


def _part(task: Task, block: Int[Array, " k"]) -> Task:
    if len(block) == task.dim:
        return task
    return jax.tree.map(lambda leaf: leaf[block] if leaf.ndim else leaf, task)


def _whole(state: Sweeps, part: Float[Array, " k"]) -> Float[Array, " d"]:
    return part if len(part) == len(state.x) else state.x.at[_block(state)].set(part)
