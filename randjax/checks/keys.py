"""Checking keys, and cheap arithmetic on them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, UInt32

_THREEFRY = "threefry2x32"
# Odd, so multiplying by them permutes the words. They are the leading bits of √5 − 1 and √3 − 1.
_LANE_STRIDE = np.uint32(0x3C6EF373)
_STEP_STRIDE = np.uint32(0xBB67AE85)


def is_key(value: Any) -> bool:
    """Whether `value` is an array of typed keys."""
    return hasattr(value, "dtype") and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def read_key(key: Any) -> PRNGKeyArray:
    """Return one typed key, given either style of JAX key."""
    if eqx.is_array(key):
        if key.dtype == jnp.uint32 and key.shape in ((2,), (4,)):
            return jax.random.wrap_key_data(key, impl=_generator_for(key.size))
        if is_key(key) and key.shape == ():
            return key
    got = f"an array of shape {key.shape}" if eqx.is_array(key) else repr(key)
    raise TypeError(
        f"key must be one JAX key, such as jax.random.key(0); got {got}. For many keys, use "
        "jax.vmap."
    )


def _generator_for(words: int) -> Any:
    """The generator of an old-style key: JAX's default if that has so many words."""
    default = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0)))
    return None if default.size == words else _THREEFRY if words == 2 else "rbg"


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """`key` if it is a Threefry key, or else one that depends on all its words.

    Under `vmap`, JAX's `rbg` generators draw for the whole batch from its first key. A seed's
    numbers would then depend on its company, and equal keys would give unequal draws.
    """
    if threefry_words(key) is not None:
        return key
    mixed = jax.random.key(0, impl=_THREEFRY)
    for word in jax.random.key_data(read_key(key)):
        mixed = jax.random.fold_in(mixed, word)
    return mixed


def threefry_words(key: PRNGKeyArray) -> UInt32[Array, " 2"] | None:
    """The words of one Threefry key, or `None` for anything else."""
    if is_key(key) and key.shape == () and jax.random.key_impl(key) == _THREEFRY:
        return jax.random.key_data(key)
    is_old_style = key.dtype == jnp.uint32 and key.shape == (2,)
    return jnp.asarray(key) if is_old_style else None


def neighbour(
    key: PRNGKeyArray, *, lane: Int[ArrayLike, ""] = 0, step: Int[ArrayLike, ""] = 0
) -> PRNGKeyArray:
    """A distinct Threefry key for each lane and step, at the cost of an addition.

    Threefry gives independent streams for keys that differ in any way, as `key(0)` and `key(1)`
    do. `key` must come from `fold_in` or `split`, so that two runs' neighbours do not overlap.
    """
    key = as_threefry(key)
    return key_like(key, neighbour_words(jax.random.key_data(read_key(key)), lane, step))


def neighbour_words(words: UInt32[Array, " 2"], lane: Any, step: Any) -> Any:
    """The words of a `neighbour`. With known words, a column of steps gives a row for each."""
    lane, step = as_word(lane), as_word(step)
    xp = arithmetic_for(words, lane, step)
    shift = xp.add(xp.multiply(lane, _LANE_STRIDE), xp.multiply(step, _STEP_STRIDE))
    return xp.asarray(words) + xp.where(xp.arange(2) == 0, shift, step)


def arithmetic_for(*words: Any) -> Any:
    """NumPy if all the words are known, since each eager JAX operation is compiled first."""
    return jnp if any(isinstance(word, jax.core.Tracer) for word in words) else np


def key_like(key: PRNGKeyArray, words: UInt32[Array | np.ndarray, "*n 2"]) -> PRNGKeyArray:
    """Keys with these words, in the style of `key`."""
    words = words if isinstance(words, jax.Array) else jax.device_put(words)
    return words if key.dtype == jnp.uint32 else jax.random.wrap_key_data(words, impl=_THREEFRY)


def as_word(number: Int[ArrayLike, ""]) -> UInt32[ArrayLike, ""]:
    """A count as a 32-bit word."""
    if isinstance(number, int):
        return np.uint32(number)
    return arithmetic_for(number).asarray(number).astype(np.uint32)
