"""The values at a run's latest points, kept in its state so that a repeat costs no evaluation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from randjax.core.task import Task

_CAPACITY = 1024


class RecentValues(NamedTuple):
    """A ring of points, each as a hash of 64 bits, with their values. NaN marks an empty place."""

    names: UInt32[Array, "2 n"]
    values: Float[Array, " n"]
    cursor: Int[Array, ""]

    @classmethod
    def empty(cls, task: Task) -> "RecentValues":
        values = jnp.full(_CAPACITY, jnp.nan, task.dtype)
        return cls(jnp.zeros((2, _CAPACITY), jnp.uint32), values, jnp.int32(0))

    def repeats(self, x: Float[Array, "b d"], mask: Bool[Array, " b"]) -> Bool[Array, " b"]:
        """The rows in `mask` whose whole numbers are known, or stand in an earlier row too."""
        names = _names(x)
        known = _matches(names, self.names) & ~jnp.isnan(self.values)[None]
        earlier = _matches(names, names) & mask[None] & np.tri(len(x), k=-1, dtype=bool)
        return mask & (known.any(axis=1) | earlier.any(axis=1))

    def exchange(
        self, x: Float[Array, "b d"], values: Float[Array, " b"], paid: Bool[Array, " b"]
    ) -> tuple["RecentValues", Float[Array, " b"]]:
        """Keep the `paid` rows, and look up every row. An unknown one gets `inf`."""
        names = _names(x)
        every_value = jnp.concatenate([self.values, jnp.where(paid, values, jnp.nan)])
        found = _matches(names, jnp.concatenate([self.names, names], axis=1))
        found &= ~jnp.isnan(every_value)[None]
        recalled = jnp.min(jnp.where(found, every_value[None], jnp.inf), axis=1)
        counts = jnp.cumsum(paid, dtype=jnp.int32)
        places = jnp.where(paid, (self.cursor + counts - 1) % _CAPACITY, _CAPACITY)
        # A batch longer than the ring would write twice to one place, in no certain order.
        places = jnp.where(counts <= _CAPACITY, places, _CAPACITY)
        return RecentValues(
            self.names.at[:, places].set(names, mode="drop"),
            self.values.at[places].set(values, mode="drop"),
            (self.cursor + counts[-1]) % _CAPACITY,
        ), recalled


def _matches(names: UInt32[Array, "2 b"], others: UInt32[Array, "2 n"]) -> Bool[Array, "b n"]:
    return (names[0][:, None] == others[0][None]) & (names[1][:, None] == others[1][None])


def _names(x: Float[Array, "b d"]) -> UInt32[Array, "2 b"]:
    """Two sums, over the coordinates, of MurmurHash3's finaliser with a salt for each."""
    words = jax.lax.bitcast_convert_type(jnp.where(x == 0, 0, x), jnp.uint32).reshape(len(x), -1)
    salts = np.random.default_rng(0).integers(2**32, size=(2, 1, words.shape[1]), dtype=np.uint32)
    mixed = words[None] ^ salts
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        mixed = (mixed ^ (mixed >> shift)) * np.uint32(factor)
    return jnp.sum(mixed ^ (mixed >> 16), axis=2, dtype=jnp.uint32)
