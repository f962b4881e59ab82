"""The pattern search of Xiong, Wu, Qian and Zhao."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared.direct_search import BLIND_ROUNDS, check_rows, negligible, rows_field
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import select
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits

# A poll of more points takes several batches, which keeps memory linear in the dimension.
_MAX_BATCH = 32


class UPLSState(NamedTuple):
    """A poll under way.

    Attributes:
        x, value: The centre of the poll.
        leader, leader_value: The best point so far, this poll's included.
        step_size, zoom: The current λ is their product.
        cursor: The poll's next point, or -1 before `x0` is measured.
        mirror: With `rotate`, the normal of the plane in which this poll's directions reflect.
    """

    x: Float[Array, " d"]
    value: Float[Array, ""]
    leader: Float[Array, " d"]
    leader_value: Float[Array, ""]
    step_size: Float[Array, " d"]
    zoom: Float[Array, ""]
    cursor: Int[Array, ""]
    halvings: Int[Array, ""]
    mirror: Float[Array, " d"] | None

    @property
    def current_step_size(self) -> Float[Array, " d"]:
        return self.step_size * self.zoom


class PollOptions(Algorithm):
    """The options that `UPLS` and `HQMC` share."""

    step_size: Number | None = number(None, above=0, per_coordinate=True)
    max_halvings: Number | None = number(None, at_least=1, integer=True)
    min_step: Number | None = number(None, above=0)
    reset: bool = option(True)
    clip: bool = option(False)
    directions: Any = rows_field()
    rotate: bool = option(False)

    def __check_init__(self) -> None:
        check_rows(f"{type(self).__name__}: directions", self.directions)

    def check(self, dim: int) -> None:
        if self.directions is not None and self.directions.shape[1] != dim:
            raise ValueError(
                f"{type(self).__name__}: directions has {self.directions.shape[1]} columns, but x0 "
                f"has {dim} coordinates. Give one direction in each row."
            )


class UPLS(PollOptions):
    """Pattern search: poll along each axis, then move to the best poll or halve the step.

    After measuring `x0`, poll `x ± λ·e_i` for all i. If the best poll is strictly better than x,
    move there and reset λ to λ0. Otherwise halve λ. It stops once λ is lost in rounding.

    Args:
        step_size: λ0: a number, or one for each coordinate. By default `scale`.
        max_halvings: Stop after this many halvings, counted over the whole run.
        min_step: Stop once λ is below it in every coordinate.
        reset: With `False`, a move doubles λ instead. That saves the polls on the way back down.
        clip: Move polls outside the bounds onto them. By default they are skipped, at no cost.
        directions: A matrix whose rows replace the axes e_i. Each is polled both ways.
        rotate: Reflect the directions in a new random plane for each poll, to follow ridges.

    Reference:
        Xiong, Wu, Qian and Zhao (2013), "The extreme value search method based on low discrepancy
        sequence Halton".
    """

    @property
    def traits(self) -> Traits:
        return Traits(randomized=self.rotate)

    def start(self, key: PRNGKeyArray, task: Task) -> UPLSState:
        step_size = task.scale if self.step_size is None else self.step_size
        unknown = jnp.array(jnp.inf)
        return UPLSState(
            x=task.x0,
            value=unknown,
            leader=task.x0,
            leader_value=unknown,
            step_size=jnp.where(task.lower < task.upper, step_size, 0),
            zoom=jnp.array(1.0),
            cursor=jnp.int32(-1),
            halvings=jnp.int32(0),
            mirror=jnp.zeros_like(task.x0) if self.rotate else None,
        )

    def propose(self, key: PRNGKeyArray, state: UPLSState, task: Task) -> Batch:
        polls = self._polls(task.dim)
        batches = -(-polls // _MAX_BATCH)
        rows = jnp.arange(-(-polls // batches), dtype=jnp.int32)
        index = state.cursor + rows
        if self.directions is None:
            axes = jnp.arange(task.dim, dtype=jnp.int32)
            directions = (index[:, None] // 2 == axes[None]).astype(task.dtype)
        else:
            directions = self.directions[index // 2]

        mirror = None
        if state.mirror is not None:
            fresh = sampling.normal(key, (task.dim,), task.dtype)
            fresh = jnp.where(state.step_size > 0, fresh, 0)
            fresh /= jnp.maximum(jnp.linalg.norm(fresh), jnp.finfo(task.dtype).tiny)
            mirror = jnp.where(state.cursor == 0, fresh, state.mirror)
            directions -= 2 * jnp.outer(directions @ mirror, mirror)

        steps = directions * state.current_step_size[None]
        x = state.x[None] + jnp.where(index[:, None] % 2 == 0, steps, -steps)
        x = task.clip(x) if self.clip else x
        useful = (index < polls) & task.contains(x) & jnp.any(x != state.x[None], axis=1)
        useful &= jnp.all(jnp.isfinite(x), axis=1)
        first = state.cursor < 0
        return Batch(
            jnp.where(first, state.x[None], x),
            mask=jnp.where(first, rows == 0, useful),
            memo=mirror,
        )

    def update(
        self, state: UPLSState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> UPLSState:
        lowest = batch.x[jnp.argmin(values)], jnp.min(values)
        leader, value = select(lowest[1] < state.leader_value, lowest, self.estimate(state, task))
        first = state.cursor < 0
        polling = state._replace(
            value=jnp.where(first, value, state.value),
            leader=leader,
            leader_value=value,
            cursor=jnp.where(first, 0, state.cursor + len(values)),
            mirror=batch.memo,
        )
        return select(polling.cursor >= self._polls(task.dim), self._end_poll(polling), polling)

    def estimate(self, state: UPLSState, task: Task) -> tuple[Array, Array]:
        return state.leader, state.leader_value

    def converged(self, state: UPLSState, task: Task) -> Bool[Array, ""]:
        step = state.current_step_size
        small = negligible(step, state.x, task)
        if self.min_step is not None:
            small |= jnp.all(step < self.min_step)
        stopped = jnp.where(jnp.isfinite(state.value), small, state.halvings >= BLIND_ROUNDS)
        if self.max_halvings is not None:
            stopped |= state.halvings >= jnp.int32(self.max_halvings)
        return stopped

    def _polls(self, dim: int) -> int:
        return 2 * (dim if self.directions is None else len(self.directions))

    def _end_poll(self, state: UPLSState) -> UPLSState:
        moved = state.leader_value < state.value
        # Without a finite value, look both farther and closer: 1, 2, 1/2, 4, 1/4, …
        blind = jnp.where(state.zoom > 1, 1, 2).astype(state.zoom.dtype) / state.zoom
        after_failure = jnp.where(jnp.isfinite(state.value), state.zoom / 2, blind)
        largest = float(jnp.finfo(state.zoom.dtype).max) ** 0.5
        after_move = 1 if self.reset else jnp.minimum(2 * state.zoom, largest)
        return state._replace(
            x=state.leader,
            value=state.leader_value,
            zoom=jnp.where(moved, after_move, after_failure),
            cursor=jnp.int32(0),
            halvings=state.halvings + (~moved).astype(jnp.int32),
        )
