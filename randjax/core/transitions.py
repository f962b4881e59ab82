"""What the core does around a method's hooks, once for all methods and drivers.

Points and values pass a fusion barrier here, so that XLA computes them once for any method.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from randjax.checks.fields import is_traced
from randjax.compiler.control_flow import fusion_barrier, select
from randjax.compiler.devices import full_precision
from randjax.core import screening
from randjax.core.hooks import Hooks, revisions
from randjax.core.state import Batch, Guide, Info, Origin, State, flat_points, safe_points
from randjax.core.task import Task
from randjax.core.trees import cast_floats, jit_when_eager, lowest_row
from randjax.variables.layout import Layout

# Batches with no active row cost no budget, so only this limit ends an endless series of them.
_MAX_IDLE_STEPS = 10_000
# Where repeats are spared, so many batches of nothing else show that the method has no new point.
_MAX_SPARED_STEPS = 1000


def _call(algorithm: Hooks, hook: str, *arguments: Any) -> Any:
    """Call a hook in the dtype of the task, which is its last argument, and at full precision."""
    with full_precision():
        return getattr(cast_floats(algorithm, arguments[-1].dtype), hook)(*arguments)


@jit_when_eager
def begin(
    algorithm: Hooks, key: PRNGKeyArray, task: Task, layout: Layout, limit: Int[ArrayLike, ""]
) -> State:
    """The state before the first evaluation."""
    task, layout = jax.tree.map(jnp.asarray, (task, layout))
    method = _call(algorithm, "start", key, task)
    zero = jnp.zeros((), jnp.int32)
    return State(
        method=strongly_typed(method, task),
        task=task,
        evaluations=zero,
        steps=zero,
        best_x=task.x0,
        best_value=jnp.full((), jnp.inf, task.dtype),
        limit=jnp.asarray(limit),
        _idle_steps=zero,
        _layout=layout,
    )


@jit_when_eager
def begin_run(
    algorithm: Hooks,
    key: PRNGKeyArray,
    stream_key: PRNGKeyArray,
    task: Task,
    layout: Layout,
    limit: Int[ArrayLike, ""],
) -> State:
    """`begin`, with what only the outermost run has to keep."""
    state = begin(algorithm, key, task, layout, limit)
    return dataclasses.replace(
        state,
        start_value=state.best_value,
        _stream_seed=jax.random.key_data(stream_key),
        _origin=Origin(tuple(revisions(algorithm).items())),
    )


def with_origin(state: State, algorithm: Hooks) -> State:
    """Let a fresh state name its method, for `load_state` to migrate a stored one with."""
    if state._origin is None or is_traced(algorithm):
        return state
    return dataclasses.replace(state, _origin=Origin(state._origin.revisions, algorithm))


def propose(
    algorithm: Hooks, key: PRNGKeyArray, state: State, running: Bool[Array, ""] | bool
) -> Batch:
    """The next batch: feasible, within the budget, and all masked unless the run is `running`.

    A driver's loop condition already proves `running`; its plain `True` saves the masking.
    """
    task = state.task
    proposal = _call(algorithm, "propose", key, state.method, task)
    batch = proposal if isinstance(proposal, Batch) else Batch(proposal)
    if batch.x.ndim != 2 or batch.x.shape[1] != task.dim:
        raise ValueError(
            f"{type(algorithm).__name__}.propose must return points of shape (b, {task.dim}), "
            f"got {batch.x.shape}. For a single point x, return x[None]."
        )
    x = batch.x.astype(task.dtype)
    x = jnp.where(jnp.isfinite(x), x, task.x0[None])
    x = fusion_barrier(
        x if task.constrained else task.clip(x)
    )  # A repair sees to the bounds as well.

    size = len(x)
    mask = jnp.ones(size, bool) if batch.mask is None else batch.mask
    guide = cast_floats(batch.guide or Guide.plain(task), task.dtype) if task.constrained else None
    x, mask, free, _, distance = screening.screen_in_program(state, x, mask, guide)
    whole = running
    if size > 1:
        counts = jnp.cumsum(mask, dtype=jnp.int32)
        affordable = counts <= state.limit - state.evaluations
        mask, whole = mask & affordable, affordable[-1] & running
    if running is not True:
        mask, free = mask & running, None if free is None else free & running
    return Batch(
        state._layout.unflatten(safe_points(state, x, mask)),
        mask=mask,
        guide=guide,
        distance=distance,
        groups=batch.groups,
        streams=None if batch.streams is None else _read_streams(batch.streams, size, algorithm),
        memo=batch.memo,
        _whole=whole,
        _flat=x if state._layout.markers or state._constraints is not None else None,
        _free=free,
    )


@jit_when_eager
def ask(algorithm: Hooks, key: PRNGKeyArray, state: State) -> Batch:
    """The next batch of a run that may have ended."""
    batch = propose(algorithm, key, state, ~done(algorithm, state))
    if state._origin is None or batch._flat is not None:
        return batch
    return dataclasses.replace(batch, _asked=state._layout.flatten_rows(batch.x))


def _tidy(
    state: State, batch: Batch, values: Float[Array, " b"]
) -> tuple[State, Batch, Float[Array, " b"]]:
    """The state with any repeats noted, and the batch and its values as a method sees them."""
    task = state.task
    x = flat_points(state, batch)
    mask = batch.mask if batch._free is None else batch.mask | batch._free
    values = jnp.asarray(values, task.dtype)
    values = jnp.where(mask & jnp.isfinite(values), values, jnp.inf)
    state, values = screening.complete(state, batch, x, values)
    values = fusion_barrier(values)

    flat = Batch(x, mask=mask, groups=batch.groups, streams=batch.streams, memo=batch.memo)
    flat = dataclasses.replace(flat, guide=batch.guide, distance=batch.distance, _free=batch._free)
    return state, flat, values


def absorb(
    algorithm: Hooks, state: State, batch: Batch, values: Float[Array, " b"]
) -> tuple[State, Float[Array, " b"]]:
    """The state after a batch, and the values as the method saw them."""
    state, flat, values = _tidy(state, batch, values)
    method = _call(algorithm, "update", state.method, flat, values, state.task)
    method = conform(state.method, method, algorithm, "update")

    count = jnp.sum(batch.mask, dtype=jnp.int32)
    counted = (count > 0) | batch._whole
    if batch._free is not None:
        counted |= jnp.any(batch._free)
    state = dataclasses.replace(
        _observe(state, flat.x, values),
        method=select(batch._whole, method, state.method),
        evaluations=state.evaluations + count,
        steps=state.steps + (1 if batch._whole is True else counted.astype(jnp.int32)),
        _idle_steps=jnp.where(count > 0, 0, state._idle_steps + counted.astype(jnp.int32)),
    )
    return state, values


@jit_when_eager
def tell(
    algorithm: Hooks, state: State, batch: Batch, values: Float[Array, " b"]
) -> tuple[State, Info]:
    """The state after a batch, and a report on it."""
    state, values = absorb(algorithm, state, batch, values)
    return state, Info(values, state.evaluations, state.best_value, done(algorithm, state))


@jit_when_eager
def inform(
    algorithm: Hooks, state: State, points: Float[Array, "n d"], values: Float[Array, " n"]
) -> State:
    """The state after evaluations that the method did not ask for. They cost no budget.

    A point that is not finite is padding, and one outside the bounds becomes padding.
    """
    task = state.task
    points, values = jnp.asarray(points, task.dtype), jnp.asarray(values, task.dtype)
    real = jnp.all(jnp.isfinite(points), axis=1) & task.contains(points)
    points = jnp.where(real[:, None], points, jnp.nan)
    values = jnp.where(real & jnp.isfinite(values), values, jnp.inf)
    method = _call(algorithm, "inform", state.method, points, values, task)
    method = conform(state.method, method, algorithm, "inform")
    if state._recall is not None:
        recall, _ = state._recall.exchange(task.snap(points), values, real)
        state = dataclasses.replace(state, _recall=recall)
    return dataclasses.replace(_observe(state, points, values), method=method)


@jit_when_eager
def answer(algorithm: Hooks, state: State) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The method's estimate, or the lowest point seen while it has no finite one."""
    task = state.task
    x, value = _call(algorithm, "estimate", state.method, task)
    estimate = task.snap(task.clip(jnp.asarray(x, task.dtype))), jnp.asarray(value, task.dtype)
    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(x)) & jnp.isfinite(state.best_value)
    if (repairer := screening.repairer_of(state)) is not None:
        repaired = repairer.repair(estimate[0])
        estimate, usable = (repaired.x, estimate[1]), usable & repaired.feasible
    return select(usable, estimate, (state.best_x, state.best_value))


def converged(algorithm: Hooks, state: State) -> Bool[Array, ""]:
    """Whether the method has stopped, or asks for no more evaluations."""
    stopped = _call(algorithm, "converged", state.method, state.task)
    return stopped | (
        state._idle_steps
        >= (_MAX_SPARED_STEPS if screening.is_screened(state) else _MAX_IDLE_STEPS)
    )


def collapsed(algorithm: Hooks, state: State) -> Bool[Array, ""] | bool:
    """Whether the method's stop, if it has stopped, is no sign of a minimum."""
    return _call(algorithm, "collapsed", state.method, state.task)


@jit_when_eager
def done(algorithm: Hooks, state: State) -> Bool[Array, ""]:
    """Whether further steps change nothing."""
    return (state.evaluations >= state.limit) | converged(algorithm, state)


def phase_of(algorithm: Hooks, state: State) -> tuple[tuple[str, ...], Int[Array, ""]]:
    """The names of the method's phases, and the place among them of the one that `state` is in."""
    task = state.task.replace(phases=None)
    flags = _call(algorithm, "phases", state.method, task)
    return tuple(flags), jnp.argmax(jnp.array(list(flags.values()))).astype(jnp.int32)


def in_phases(state: State, names: tuple[str, ...] | None) -> State:
    """`state` with a task that tells the hooks that it is in one of these phases."""
    return dataclasses.replace(state, task=state.task.replace(phases=names))


def _observe(state: State, x: Float[Array, "n d"], values: Float[Array, " n"]) -> State:
    """Keep the lowest point, and the value at the start."""
    x = state.task.snap(x)
    lowest_x, lowest = lowest_row(x, values)
    start_value = state.start_value
    if start_value is not None:
        at_start = jnp.all(x == state.task.x0[None], axis=1)
        start_value = jnp.minimum(start_value, jnp.min(jnp.where(at_start, values, jnp.inf)))
    return dataclasses.replace(
        state,
        best_x=jnp.where(lowest < state.best_value, lowest_x, state.best_x),
        best_value=jnp.minimum(lowest, state.best_value),
        start_value=start_value,
    )


def _read_streams(streams: Any, size: int, algorithm: Hooks) -> Int[Array, " b"]:
    streams = jnp.asarray(streams)
    if streams.shape != (size,) or not jnp.issubdtype(streams.dtype, jnp.integer):
        raise ValueError(
            f"{type(algorithm).__name__}.propose must give streams as {size} integers, one for "
            f"each row; got {streams.dtype}{list(streams.shape)}."
        )
    return streams.astype(jnp.int32)


def strongly_typed(state: Any, task: Task) -> Any:
    """Let authors write `0` or `jnp.inf` in a first state, whatever the precision."""

    def typed(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        if not jax.typeof(array).weak_type:
            return array
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return jnp.array(array, task.dtype if is_float else jnp.int32)

    return jax.tree.map(typed, state)


def conform(old: Any, new: Any, algorithm: Hooks, hook: str) -> Any:
    """Check that a hook kept the state's form, and give each leaf its old width."""
    name = f"{type(algorithm).__name__}.{hook}"
    structures: list[Any] = [jax.tree.structure(old), jax.tree.structure(new)]
    if structures[0] != structures[1]:
        raise TypeError(
            f"{name} must return a state with the structure that start gave it: "
            f"{structures[0]} became {structures[1]}."
        )

    def conform_leaf(path: Any, before: Array, after: Any) -> Array:
        if after is before:
            return before
        after = jnp.asarray(after)
        is_float = [jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in (before, after)]
        if before.shape != after.shape or is_float == [False, True]:
            raise TypeError(
                f"{name} must keep the shape and dtype that start gave each leaf, but "
                f"state{jax.tree_util.keystr(path)} went from {before.dtype}{list(before.shape)} "
                f"to {after.dtype}{list(after.shape)}."
            )
        if after.dtype == before.dtype and not jax.typeof(after).weak_type:
            return after
        return jnp.array(after, before.dtype)

    return jax.tree.map_with_path(conform_leaf, old, new)
