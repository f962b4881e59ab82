"""Deriving keys. `split` and `fold_in` return what their `jax.random` namesakes do by default."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

from randjax.core.keys import as_word, key_like, threefry_words
from randjax.sampling.threefry import threefry


def fold_in(key: PRNGKeyArray, data: Int[ArrayLike, ""]) -> PRNGKeyArray:
    """A new key from a key and a number."""
    if threefry_words(key) is None:
        return jax.random.fold_in(key, data)
    return _encrypt(key, as_word(data))


@functools.partial(jax.jit, static_argnames="num")
def split(key: PRNGKeyArray, num: int = 2) -> PRNGKeyArray:
    """`num` new keys along a leading axis."""
    if threefry_words(key) is None:
        return jax.random.split(key, num)
    return _encrypt(key, jax.lax.iota(jnp.uint32, num))


@jax.jit
def _encrypt(key: PRNGKeyArray, counter: UInt32[Array, "*n"]) -> PRNGKeyArray:
    first, second = jax.random.key_data(key)
    return key_like(key, jnp.stack(threefry((first, second), (jnp.uint32(0), counter)), axis=-1))
