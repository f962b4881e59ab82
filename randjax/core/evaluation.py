"""Evaluating a batch, with the right noise and index for each row."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key, PRNGKeyArray

from randjax.checks.keys import key_like, neighbour
from randjax.core.state import Batch, State, flat_points, safe_points
from randjax.objectives.black_box import BlackBox
from randjax.objectives.caller import Caller
from randjax.objectives.objective import Objective
from randjax.objectives.request import active_rows
from randjax.variables.layout import Layout

# Far above any index of a `split`, so that no method derives the same key.
_NOISE_STREAM = 0xFFFF_FFFF
_SHARED_STREAMS = 0xFFFF_FFFD


def noise_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key for the objective's noise, independent of what a method draws from `key`."""
    return jax.random.fold_in(key, _NOISE_STREAM)


def stream_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The root of a run's shared streams, independent of what a method draws from `key`."""
    return jax.random.fold_in(key, _SHARED_STREAMS)


class Rows(NamedTuple):
    """What the objective is called with, for each row of a batch.

    Attributes:
        fresh_keys: Keys that belong to no shared stream, or `None` if the batch has no streams.
    """

    points: Float[Array, "b d"]
    keys: Key[Array, " b"]
    indices: Int[Array, " b"]
    fresh_keys: Key[Array, " b"] | None


def evaluate(
    objective: Objective, key: PRNGKeyArray, state: State, batch: Batch
) -> Float[Array, " b"]:
    """Evaluate every row of a batch with a JAX objective."""
    return evaluate_rows(objective, state._layout, rows_of(key, state, batch))


def rows_of(key: PRNGKeyArray, state: State, batch: Batch) -> Rows:
    """Give each row of a batch its key and its index."""
    points = safe_points(state, flat_points(state, batch), batch.mask)
    size = len(points)
    groups = jnp.arange(size) if batch.groups is None else batch.groups
    if batch.streams is not None and batch.groups is not None:
        # Noise that is added to a shared stream is fresh for each row, whatever its group.
        groups = jnp.where(batch.streams >= 0, size + jnp.arange(size), groups)
    fresh = _each(lambda group: neighbour(key, lane=group), groups)
    counts = jnp.ones(1, jnp.int32) if size == 1 else jnp.cumsum(batch.mask, dtype=jnp.int32)
    if batch.streams is None:
        return Rows(points, fresh, state.evaluations + counts, None)
    keys = _each(functools.partial(_row_key, state), batch.streams, fresh)
    return Rows(points, keys, state.evaluations + counts, fresh)


def evaluate_rows(objective: Objective, layout: Layout, rows: Rows) -> Float[Array, " b"]:
    """Call a JAX objective on each row."""

    def at(point: Float[Array, " d"], *inputs: Any) -> Array:
        return objective(layout.unflatten(point), *inputs).astype(layout.dtype)

    return _each(at, *rows)


def _each(fn: Callable[..., Array], *columns: Any) -> Array:
    """`vmap`, except for one row, where a branch in `fn` can stay a branch."""
    if len(columns[0]) > 1:
        return jax.vmap(fn)(*columns)
    return fn(*(None if column is None else column[0] for column in columns))[None]


def _row_key(state: State, stream: Int[Array, ""], fresh: PRNGKeyArray) -> PRNGKeyArray:
    """The key of a shared stream, or `fresh` for a row that has none."""
    words = jax.random.key_data(fresh)
    seed = jnp.zeros_like(words) if state._stream_seed is None else state._stream_seed
    shared = neighbour(key_like(fresh, seed), step=jnp.maximum(stream, 0))
    return key_like(fresh, jnp.where(stream >= 0, jax.random.key_data(shared), words))


def host_seed(key: PRNGKeyArray) -> list[int]:
    """The entropy for a `BlackBox`'s generators."""
    return np.asarray(jax.random.key_data(key)).tolist()


def host_stream_seed(state: State) -> list[int]:
    """The entropy for the generators that a `BlackBox`'s rows share across batches."""
    return [] if state._stream_seed is None else np.asarray(state._stream_seed).tolist()


def evaluate_on_host(
    box: BlackBox, args: tuple[Any, ...], key: PRNGKeyArray, state: State, batch: Batch
) -> Float[np.ndarray, " b"]:
    """Evaluate the active rows of a batch with a `BlackBox`."""
    points = np.asarray(flat_points(state, batch))
    mask, groups, streams = jax.device_get((batch.mask, batch.groups, batch.streams))
    rows, request = active_rows(points, mask, groups, streams, int(state.evaluations))
    caller = Caller(box, args, state._layout, host_seed(key))
    caller.stream_seed = host_stream_seed(state)
    values = np.full(len(points), np.nan)
    values[rows] = caller.values(request)
    return values
