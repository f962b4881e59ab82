"""Evaluating a batch, with the right noise and index for each row."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax.core.black_box import BlackBox
from randjax.core.calls.caller import Caller
from randjax.core.calls.request import active_rows
from randjax.core.keys import key_like, neighbour
from randjax.core.objective import Objective
from randjax.core.state import Batch, State

# Far above any index of a `split`, so that no method derives the same key.
_NOISE_STREAM = 0xFFFF_FFFF
_SHARED_STREAMS = 0xFFFF_FFFD


def noise_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key for the objective's noise, independent of what a method draws from `key`."""
    return jax.random.fold_in(key, _NOISE_STREAM)


def stream_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """The root of a run's shared streams, independent of what a method draws from `key`."""
    return jax.random.fold_in(key, _SHARED_STREAMS)


def evaluate(
    objective: Objective, key: PRNGKeyArray, state: State, batch: Batch
) -> Float[Array, " b"]:
    """Evaluate every row of a batch with a JAX objective."""
    layout = state._layout
    points = layout.flatten_rows(batch.x)

    size = len(points)

    def at(point: Float[Array, " d"], group: Array, stream: Array | None, index: Array) -> Array:
        x, fresh = layout.unflatten(point), neighbour(key, lane=group)
        if stream is None:
            return objective(x, fresh, index).astype(layout.dtype)
        return objective(x, _row_key(state, stream, fresh), index, fresh).astype(layout.dtype)

    groups = jnp.arange(size) if batch.groups is None else batch.groups
    streams = batch.streams if objective.takes_key else None
    if streams is not None and batch.groups is not None:
        # Noise that is added to a shared stream is fresh for each row, whatever its group.
        groups = jnp.where(streams >= 0, size + jnp.arange(size), groups)
    if size == 1:
        stream = None if streams is None else streams[0]
        return at(points[0], groups[0], stream, state.evaluations + 1)[None]
    indices = state.evaluations + jnp.cumsum(batch.mask, dtype=jnp.int32)
    return jax.vmap(at)(points, groups, streams, indices)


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
    points = np.asarray(state._layout.flatten_rows(batch.x))
    mask, groups, streams = jax.device_get((batch.mask, batch.groups, batch.streams))
    rows, request = active_rows(points, mask, groups, streams, int(state.evaluations))
    caller = Caller(box, args, state._layout, host_seed(key))
    caller.stream_seed = host_stream_seed(state)
    values = np.full(len(points), np.nan)
    values[rows] = caller.values(request)
    return values
