"""Uniform, normal and ±1 draws, called like those of `jax.random` but fast under `vmap`.

They use the same generator, Threefry-2x32, and spend its bits more thriftily, so the numbers
differ from `jax.random`'s. A seed's numbers do not depend on how it is batched, so a key
of another generator is first turned into a Threefry key.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray, Shaped, UInt32

from randjax.checks.keys import as_threefry, read_key
from randjax.compiler.control_flow import own_kernel
from randjax.sampling.threefry import Words, threefry

_Shape = int | Sequence[int]
# `split` and `fold_in` count with a first word of 0, so draws never repeat a derived key's bits.
_DRAW_COUNTER = np.uint32(1 << 31)
_MOST_PAIRS_SELECTED = 128


def uniform(
    key: PRNGKeyArray,
    shape: _Shape = (),
    dtype: DTypeLike = float,
    minval: Any = None,
    maxval: Any = None,
) -> Float[Array, "..."]:
    """Uniform draws from [0, 1), or from [minval, maxval)."""
    unit = _draw("uniform", key, *_static(shape, dtype))
    if minval is None and maxval is None:
        return unit
    low, high = (
        jnp.broadcast_to(jnp.asarray(default if side is None else side, unit.dtype), unit.shape)
        for side, default in ((minval, 0), (maxval, 1))
    )
    return low + unit * (high - low)


def normal(key: PRNGKeyArray, shape: _Shape = (), dtype: DTypeLike = float) -> Float[Array, "..."]:
    """Standard normal draws, by the Box-Muller transform. In float32 they reach 6.5σ."""
    return _draw("normal", key, *_static(shape, dtype))


def rademacher(
    key: PRNGKeyArray, shape: _Shape = (), dtype: DTypeLike = int
) -> Shaped[Array, "..."]:
    """Draws of ±1 with equal probability, 32 from each random word."""
    return _draw("rademacher", key, *_static(shape, dtype))


def _static(shape: _Shape, dtype: DTypeLike) -> tuple[tuple[int, ...], np.dtype[Any]]:
    lengths = tuple(shape) if isinstance(shape, Sequence) else (shape,)
    return lengths, np.dtype(jax.dtypes.canonicalize_dtype(dtype))


@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _draw(law: str, key: PRNGKeyArray, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    key = as_threefry(read_key(key))
    words, size = jax.random.key_data(key), math.prod(shape)
    is_supported = law == "rademacher" or dtype in (np.float32, np.float64)
    if not is_supported or not 0 < size < 2**31:
        return getattr(jax.random, law)(key, shape, dtype)
    if law == "rademacher":
        return _signs(words, size).astype(dtype).reshape(shape)
    if dtype == np.float64:
        count = size + size % 2 if law == "normal" else size
        values = _blocks(_uniform64, words, count)
        return (_normal64(values)[:size] if law == "normal" else values).reshape(shape)
    pair = _normal_pair if law == "normal" else _uniform_pair
    if size == 1:
        return _blocks(lambda *block: pair(*block)[0], words, 1).reshape(shape)
    # A kernel has one output, so only a complex number gets both words from one encryption.
    pairs = _blocks(lambda *block: jax.lax.complex(*pair(*block)), words, (size + 1) // 2)
    return _interleaved(pairs.real, pairs.imag)[:size].reshape(shape)


def _interleaved(even: Float[Array, " n"], odd: Float[Array, " n"]) -> Float[Array, " 2*n"]:
    if len(even) > _MOST_PAIRS_SELECTED:
        return jnp.stack([even, odd], axis=-1).ravel()
    # Unlike a stack, this needs no kernel of its own.
    return jnp.where(jnp.arange(2)[None] == 0, even[:, None], odd[:, None]).ravel()


def _blocks(
    convert: Callable[[Words, Words], Array], key: UInt32[Array, " 2"], count: int
) -> Shaped[Array, " count"]:
    """Encrypt `count` counters and convert each block, with all of vmap's seeds side by side."""

    def generate(first: Words, second: Words) -> Array:
        shape = (count, *first.shape)
        counter = jax.lax.broadcasted_iota(jnp.uint32, shape, 0)
        return convert(
            *threefry((first[None], second[None]), (jnp.asarray(_DRAW_COUNTER), counter))
        )

    @jax.custom_batching.custom_vmap
    def blocks(keys: UInt32[Array, "*seeds 2"]) -> Shaped[Array, "*seeds count"]:
        # The seeds go last, where the processor's vector lanes run along them.
        return jnp.moveaxis(own_kernel(generate, keys[..., 0], keys[..., 1]), 0, -1)

    @blocks.def_vmap
    def _(size: int, batched: Any, keys: UInt32[Array, "*seeds 2"]) -> tuple[Array, bool]:
        return blocks(keys), True

    return blocks(key)


def _signs(key: UInt32[Array, " 2"], size: int) -> Shaped[Array, " size"]:
    words = _blocks(lambda word, _: word, key, -(-size // 32))
    places = jax.lax.iota(jnp.uint32, min(size, 32))
    bits = (words[:, None] >> places[None]) & 1
    return 1 - 2 * bits.astype(jnp.int32).ravel()[:size]


def _to_float(word: Words) -> Float[Array, "..."]:
    """Read a word as a signed integer: AVX2 has no conversion from unsigned ones."""
    return jax.lax.bitcast_convert_type(word, jnp.int32).astype(jnp.float32)


def _uniform_pair(first: Words, second: Words) -> tuple[Array, Array]:
    return _to_float(first >> 8) * 2.0**-24, _to_float(second >> 8) * 2.0**-24


def _normal_pair(first: Words, second: Words) -> tuple[Array, Array]:
    radius = jnp.sqrt(-2 * jnp.log(_to_float((first >> 1) | 1) * 2.0**-31))
    # An angle within ±π/2, mirrored by a spare bit. There Taylor's series are exact in float32,
    # and unlike XLA's sine and cosine they vectorise.
    angle = _to_float(second | 1) * (math.pi * 2.0**-32)
    square = angle * angle
    sine, cosine = (
        functools.reduce(
            lambda total, power: total * square + (-1) ** (power // 2) / math.factorial(power),
            range(degree, -1, -2),
            jnp.zeros_like(square),
        )
        for degree in (11, 12)
    )
    return radius * angle * sine, jnp.where((second & 1) == 0, radius, -radius) * cosine


def _uniform64(first: Words, second: Words) -> Float[Array, "..."]:
    return (first.astype(jnp.float64) + (second >> 11).astype(jnp.float64) * 2.0**-21) * 2.0**-32


def _normal64(uniforms: Float[Array, " even"]) -> Float[Array, " even"]:
    radius = jnp.sqrt(-2 * jnp.log1p(-uniforms[::2]))
    angle = 2 * math.pi * uniforms[1::2]
    return jnp.stack([radius * jnp.sin(angle), radius * jnp.cos(angle)], axis=-1).ravel()
