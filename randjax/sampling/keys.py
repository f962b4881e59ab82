"""Deriving keys. `split` and `fold_in` return what their `jax.random` namesakes do by default."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

from randjax.checks.keys import arithmetic_for, as_word, key_like, read_key, threefry_words
from randjax.sampling.threefry import rounds, threefry


def fold_in(key: PRNGKeyArray, data: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """A new key from a key and a number."""
    if threefry_words(key) is None:
        return _seed_by_seed(jax.random.fold_in, key, as_word(data))
    words, counter = jax.random.key_data(read_key(key)), as_word(data)
    if arithmetic_for(words, counter) is jnp or np.ndim(counter):
        return _encrypt(key, counter)
    first, second = np.asarray(words)[:, None]
    block = rounds((first, second), (np.zeros(1, np.uint32), np.reshape(counter, 1)))
    return key_like(key, np.concatenate(block))


@functools.partial(jax.jit, static_argnames="num")
def split(key: PRNGKeyArray, num: int = 2) -> PRNGKeyArray:
    """`num` new keys along a leading axis."""
    if threefry_words(key) is None:
        return _seed_by_seed(lambda key: jax.random.split(key, num), key)
    return _encrypt(key, jax.lax.iota(jnp.uint32, num))


def _seed_by_seed(derive: Callable[..., PRNGKeyArray], key: PRNGKeyArray, *data: Any) -> Any:
    """Under `vmap`, `unsafe_rbg` would derive every seed's keys from the first seed's."""
    if jax.random.key_impl(key) == "unsafe_rbg":
        derive = jax.custom_batching.sequential_vmap(derive)
    return derive(key, *data)


@jax.jit
def _encrypt(key: PRNGKeyArray, counter: UInt32[Array, "*n"]) -> PRNGKeyArray:
    first, second = jax.random.key_data(read_key(key))
    return key_like(key, jnp.stack(threefry((first, second), (jnp.uint32(0), counter)), axis=-1))
