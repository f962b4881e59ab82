"""Local searches one after another, until a whole sweep of them finds nothing better.

In few dimensions a sweep is one search, so the second proves that the first did not just collapse.
In many, each search takes a random block of coordinates and a limited number of points.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.wrapping import elapsed, horizon
from randjax.algorithms.trust_region import advance, replications, search
from randjax.compiler.control_flow import sequential_cond
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch, Guide
from randjax.core.task import Task

MAX_WHOLE_DIM = 40
_BLOCK, _POINTS_PER_BLOCK = 8, 32
_FASTEST_NARROWING = 0.1
# Without restarts, the search gives up once noise has hidden its gains for 8 (d + 1) evaluations,
# provided that 40 (d + 1) are left for another method.
_HALTED, _TIME_FOR_ANOTHER = 8, 40
# It also gives up when this share of its points fail in a region so narrow. A smooth model cannot
# follow the edge of the domain.
_WALLED_IN, _NARROW = 0.4, 0.1
# With a `max_batch_size`, one fit serves a point for every 200 evaluations that the budget has for
# each dimension. The first 30 for each dimension come singly, in case the run is stopped early.
_BUDGET_FOR_A_POINT, _SINGLE_POINTS = 200, 30


class TrustRegionState(NamedTuple):
    """The search under way, and the point `x` and the `value` that it began at.

    Attributes:
        steps: The half-axis of each coordinate in its next search.
        order, place: The sweep's order of coordinates, and where the present block begins.
        first_span: By how much the first model varied over its region.
        swept_value: The value when the last sweep ended.
    """

    local: search.LocalSearch
    x: Float[Array, " d"]
    value: Float[Array, ""]
    steps: Float[Array, " d"]
    order: Int[Array, " d"]
    place: Int[Array, ""]
    first_span: Float[Array, ""]
    swept_value: Float[Array, ""]
    spent: Float[Array, ""]
    stopped: Bool[Array, ""]

    @property
    def step_size(self) -> Float[Array, " k"]:
        """How far the region reaches along each coordinate of the search."""
        return self.local.extents


class Sweeps(Algorithm):
    """The search of `TrustRegion`, whose fields are its `options`."""

    options: Any

    def start(self, key: PRNGKeyArray, task: Task) -> TrustRegionState:
        order, zero = jnp.arange(task.dim, dtype=jnp.int32), jnp.zeros((), task.dtype)
        block = order[: task.dim if task.dim <= MAX_WHOLE_DIM else _BLOCK]
        steps = scale_search.first_step(task)
        # A block has too few points to grow out of the warm-up's short first step.
        if task.scale_range is not None and len(block) == task.dim:
            steps = task.scale_range[0]
        return TrustRegionState(
            self._search(task.x0, steps, block, task),
            x=task.x0,
            value=zero + jnp.inf,
            steps=steps,
            order=order,
            place=jnp.int32(0),
            first_span=zero,
            swept_value=zero + jnp.inf,
            spent=zero,
            stopped=jnp.array(False),
        )

    def propose(self, key: PRNGKeyArray, state: TrustRegionState, task: Task) -> Batch:
        points, mask, streams = replications.next_batch(state.local.request)
        points = jax.vmap(_whole, (None, 0))(state, points)
        return Batch(points, mask=mask, streams=streams, memo=key, guide=_guide(state, task))

    def update(
        self, state: TrustRegionState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> TrustRegionState:
        state = state._replace(spent=state.spent + batch.cost().astype(task.dtype))
        due = ~state.stopped & advance.needs_values(state.local, batch.mask)
        return sequential_cond(due, self._advance, state, batch.memo, batch.x, values, task)

    def estimate(self, state: TrustRegionState, task: Task) -> tuple[Array, Array]:
        region = state.local.region
        value = jnp.where(region.value < jnp.inf, region.value, state.value)
        return _whole(state, region.centre), value

    def converged(self, state: TrustRegionState, task: Task) -> Bool[Array, ""]:
        return state.stopped

    def inform(
        self, state: TrustRegionState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> TrustRegionState:
        if task.dim > MAX_WHOLE_DIM:  # Other points say nothing of a single block.
            return state
        return state._replace(local=search.inform(state.local, points, values, task))

    def _search(self, x: Array, steps: Array, block: Array, task: Task) -> search.LocalSearch:
        least = self.options.batch_size
        rows = max(least, self.options.max_batch_size or 0)
        # A repair or a rounding completes only the first of a fit's points.
        sizes = rows, least, rows if task.is_plain else least
        task = task if self.options.share_streams else task.replace(seeded=jnp.array(False))
        return search.begin(x[block], steps[block], sizes, _part(task, block))

    def _advance(
        self, state: TrustRegionState, key: PRNGKeyArray, points: Array, values: Array, task: Task
    ) -> TrustRegionState:
        block, spent = _block(state), elapsed(state.spent, task)
        whole, left = len(block) == task.dim, horizon(spent, task) - spent
        local = self._with_width(state.local, spent, task)
        part = points if whole else points[:, block]
        local = advance.advance(local, key, part, values, left, _part(task, block))
        ends = (
            local.region.ended
            if whole
            else local.region.ended | (local.points >= _POINTS_PER_BLOCK)
        )
        if whole and not self.options.restarts:
            halted = local.region.unclear > _HALTED * (task.dim + 1)
            halted &= left > _TIME_FOR_ANOTHER * (task.dim + 1)
            is_narrow = jnp.all(local.extents < _NARROW * local.scale)
            halted |= is_narrow & (local.region.failures > _WALLED_IN)
            return state._replace(local=local, stopped=ends | halted)
        span = jnp.where(state.first_span == 0, local.region.span, 0)
        state = state._replace(
            local=local, first_span=jnp.where(span < jnp.inf, state.first_span + span, 0)
        )
        return jax.lax.cond(ends, lambda: self._next_search(state, key, task), lambda: state)

    def _with_width(
        self, local: search.LocalSearch, spent: Array, task: Task
    ) -> search.LocalSearch:
        """Let one fit serve several points in a long run, unless noise is being averaged."""
        several = (spent > _SINGLE_POINTS * task.dim) & ~local.noise.stochastic
        count = jnp.where(several, task.budget // (_BUDGET_FOR_A_POINT * task.dim), 1)
        width = jnp.maximum(jnp.minimum(count, task.dim + 1), self.options.batch_size)
        width = jnp.minimum(width, len(local.region.asked))
        return local._replace(region=local.region._replace(width=width.astype(jnp.int32)))

    def _next_search(
        self, state: TrustRegionState, key: PRNGKeyArray, task: Task
    ) -> TrustRegionState:
        local, block, eps = state.local, _block(state), float(jnp.finfo(task.dtype).eps)
        x, value = self.estimate(state, task)
        moved = abs(local.region.centre - state.x[block])
        steps = jnp.maximum(jnp.maximum(moved, local.extents), _FASTEST_NARROWING * local.scale)
        steps = scale_search.within_room(state.steps.at[block].set(steps), task)
        swept = state.place + len(block) >= task.dim
        gained = state.swept_value - value > eps**0.75 * abs(value) + eps**1.5 * state.first_span
        order = state.order
        if len(block) < task.dim:
            order = jax.lax.cond(swept, lambda: jax.random.permutation(key, order), lambda: order)
        state = state._replace(
            x=x,
            value=value,
            steps=steps,
            order=order,
            place=jnp.where(swept, 0, state.place + len(block)),
            swept_value=jnp.where(swept, value, state.swept_value),
            stopped=swept & ~gained & (local.region.ended | local.noise.exact),
        )
        return state._replace(
            local=search.again(local, self._search(x, steps, _block(state), task))
        )


def _guide(state: TrustRegionState, task: Task) -> Guide | None:
    """Under constraints, how to repair the next batch. It moves only the present block."""
    block = _block(state)
    part = search.guide(state.local, _part(task, block))
    if part is None or len(block) == task.dim:
        return part
    metric = jnp.diag(task.scale).at[block[:, None], block[None]].set(part.metric)
    return Guide(metric, _whole(state, part.lower), _whole(state, part.upper))


def _block(state: TrustRegionState) -> Int[Array, " k"]:
    """The coordinates of the present search."""
    places = state.place + jnp.arange(len(state.local.scale), dtype=jnp.int32)
    return state.order[places % len(state.order)]


def _part(task: Task, block: Int[Array, " k"]) -> Task:
    if len(block) == task.dim:
        return task
    return jax.tree.map(lambda leaf: leaf[block] if leaf.ndim else leaf, task)


def _whole(state: TrustRegionState, part: Float[Array, " k"]) -> Float[Array, " d"]:
    return part if len(part) == len(state.x) else state.x.at[_block(state)].set(part)
