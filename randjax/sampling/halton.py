"""The Halton sequence, plain or scrambled, with random access to its points."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, UInt32

from randjax.checks.fields import is_traced, whole_number

# The millionth prime is below 2**24, which `_multiply_mod` relies on.
_MAX_DIM = 1_000_000
_INDEX_BITS = 32


def halton(
    index: Int[ArrayLike, "*batch"],
    dim: int,
    *,
    key: PRNGKeyArray | None = None,
    dtype: DTypeLike = float,
) -> Float[Array, "*batch dim"]:
    """Points of the Halton sequence, in [0, 1)^dim.

    Coordinate j of point n is the radical inverse of n in the j-th prime p: the digits of n,
    mirrored about the point, Σ digit_k·p^(−k−1). Start at n = 1, since plain point 0 is the origin.

    Plain coordinates with large primes rise together for their first p points. Scrambling cures
    that: the first digit goes through a random permutation, and each later digit is shifted by an
    amount that depends on the digits before it. Each point is then uniform, and any p^k
    consecutive points still put one in each interval of length p^(−k).

    Args:
        index: n, from 0 to 2**32 − 1; an integer or an array of them. It may be traced.
        dim: The number of coordinates, up to a million. Time and memory are linear in it.
        key: Chooses the scrambling; keep it the same along a sequence. With `None`, the points
            are those of `scipy.stats.qmc.Halton(dim, scramble=False)`.
        dtype: float32 or float64. Default: JAX's default float.
    """
    dim = whole_number("dim", dim, at_least=1)
    if dim > _MAX_DIM:
        raise ValueError(f"dim must be at most {_MAX_DIM:,} for Halton points, got {dim:,}.")
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype not in (jnp.float32, jnp.float64):
        raise ValueError(f"dtype must be float32 or float64, got {dtype}.")
    traced = is_traced(index)
    indices = jnp.asarray(index) if traced else np.asarray(index)
    if indices.dtype.kind not in "iu" or not (traced or np.all(indices.astype("u4") == indices)):
        raise ValueError(f"index must hold integers from 0 to 2**32 - 1, got {index!r}.")
    if key is not None and not isinstance(key, jax.Array | np.ndarray):
        raise TypeError(f"key must be a JAX key such as jax.random.key(0), or None, got {key!r}.")
    words = None if key is None else jax.random.key_data(key)
    if words is not None and words.ndim != 1:
        raise ValueError("key must be one key; use jax.vmap for several scramblings.")
    return _points(indices.astype(np.uint32), words, dim, dtype)


class _Block(NamedTuple):
    """Neighbouring primes with a similar number of digits, handled as one rectangle."""

    primes: UInt32[np.ndarray, " p"]
    powers: UInt32[np.ndarray, "digit p"]
    weights: Float[np.ndarray, "digit p"]


@functools.partial(jax.jit, static_argnums=(2, 3))
def _points(
    indices: UInt32[Array, "*batch"], words: UInt32[Array, " w"] | None, dim: int, dtype: np.dtype
) -> Float[Array, "*batch dim"]:
    # Small plain coordinates need every digit. Scrambled ones need only those that a float shows.
    bits = _INDEX_BITS if words is None else min(_INDEX_BITS, jnp.finfo(dtype).nmant + 1)
    blocks = _blocks(dim, bits)

    def point(index: UInt32[Array, ""]) -> Float[Array, " dim"]:
        x = jnp.concatenate([_radical_inverse(index, block, words, dtype) for block in blocks])
        return jnp.minimum(x, 1 - jnp.finfo(dtype).epsneg.astype(dtype)).astype(dtype)

    return jnp.vectorize(point, signature="()->(d)")(indices)


def _radical_inverse(
    index: UInt32[Array, ""], block: _Block, words: UInt32[Array, " w"] | None, dtype: np.dtype
) -> Float[Array, " p"]:
    primes = jnp.asarray(block.primes)
    bases, powers = primes[None], jnp.asarray(block.powers[1:])
    weights = jnp.asarray(block.weights, dtype)
    first = jax.lax.rem(index, primes)
    quotients = jax.lax.div(index, powers)
    later = jax.lax.rem(quotients, bases)
    if words is not None:
        seeds = primes
        for word in words:
            seeds = _hash(_hash(seeds) + word)
        first = _permute(first, primes, seeds)
        # The earlier digits under a leading 1: a different number for every place and prefix.
        prefixes = index - quotients * powers + powers
        unit = (_hash(seeds[None] ^ (prefixes * np.uint32(0x9E3779B9))) >> 8).astype(jnp.float32)
        later += (unit * (bases.astype(jnp.float32) * 2.0**-24)).astype(jnp.uint32)
        later = jnp.where(later >= bases, later - bases, later)
    return first.astype(dtype) * weights[0] + jnp.sum(later.astype(dtype) * weights[1:], axis=0)


def _permute(
    digits: UInt32[Array, " p"], primes: UInt32[Array, " p"], seeds: UInt32[Array, " p"]
) -> UInt32[Array, " p"]:
    """A random permutation of 0 … p − 1 for each prime, without a table of p entries.

    Affine maps alone would leave pairs of coordinates on a lattice, now and then a bad one. So a
    nonlinear shuffle of the largest power-of-two range stands between two of them.
    """

    def draw(number: int) -> UInt32[Array, " p"]:
        return _hash(seeds + np.uint32(number * 0x632BE5AB % 2**32))

    def affine(x: UInt32[Array, " p"], number: int) -> UInt32[Array, " p"]:
        factor = 1 + jax.lax.rem(draw(number), primes - 1)
        return jax.lax.rem(_multiply_mod(factor, x, primes) + (draw(number + 1) >> 1), primes)

    bits = 31 - jax.lax.clz(primes)
    mask = (np.uint32(1) << bits) - 1
    shuffled = digits = affine(digits, 1)
    for number in (3, 4):
        shuffled = (shuffled * (draw(number) | 1)) & mask
        shuffled ^= shuffled >> ((bits + 1) >> 1)
    return affine(jnp.where(digits <= mask, shuffled, digits), 5)


def _multiply_mod(
    a: UInt32[Array, " p"], b: UInt32[Array, " p"], modulus: UInt32[Array, " p"]
) -> UInt32[Array, " p"]:
    """A number below 2**29 that is congruent to a·b, without 64-bit integers."""
    product = a.astype(jnp.float32) * b.astype(jnp.float32)
    quotient = (product / modulus.astype(jnp.float32)).astype(jnp.uint32)
    # The quotient is off by less than 8, and the overflows of the two products cancel.
    return a * b - (quotient - 8) * modulus


def _hash(x: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    """The 32-bit finaliser of Appleby's MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


@functools.lru_cache(maxsize=8)
def _blocks(dim: int, bits: int) -> tuple[_Block, ...]:
    """Group the primes so that at most half of a block is padding. Only a few result."""
    primes = _first_primes(dim)
    digit_counts = np.ceil(bits / np.log2(primes)).astype(int)
    blocks = []
    while primes.size:
        width = np.count_nonzero(2 * digit_counts > digit_counts[0])
        places = np.arange(digit_counts[0])[:, None]
        used = places < digit_counts[:width]
        powers = primes[:width] ** np.where(used, places, 0)
        weights = np.where(used, 1 / (powers * primes[:width]), 0.0)
        blocks.append(_Block(primes[:width].astype(np.uint32), powers.astype(np.uint32), weights))
        primes, digit_counts = primes[width:], digit_counts[width:]
    return tuple(blocks)


def _first_primes(count: int) -> Int[np.ndarray, " count"]:
    # Rosser's theorem: from n = 6 on, the n-th prime is below n(ln n + ln ln n).
    n = max(count, 6)
    is_prime = np.ones(math.ceil(n * math.log(n * math.log(n))), bool)
    is_prime[:2] = False
    for factor in range(2, math.isqrt(is_prime.size) + 1):
        if is_prime[factor]:
            is_prime[factor**2 :: factor] = False
    return np.flatnonzero(is_prime)[:count].astype(np.int64)
