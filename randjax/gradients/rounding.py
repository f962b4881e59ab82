"""Rounding a probe to half precision without losing its perturbation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax import sampling


class Rounding(NamedTuple):
    """How one probe rounds: its direction's key, and its side, 1 or −1."""

    key: PRNGKeyArray
    side: Int[Array, ""]

    def apply(self, exact: Float[Array, "..."], dtype: DTypeLike, leaf_number: int) -> Array:
        """`exact` in `dtype`, rounded at random if that is narrower."""
        if exact.dtype == dtype:
            return exact
        # Rounding the mirror image with the same draws keeps a pair symmetric.
        sign = self.side.astype(exact.dtype)
        key = sampling.fold_in(self.key, leaf_number)
        return (sign * _round_at_random(key, sign * exact, dtype)).astype(dtype)


def _round_at_random(key: PRNGKeyArray, exact: Float[Array, "..."], dtype: DTypeLike) -> Array:
    """Round float32 to one of its two neighbours in `dtype`, with no error on average.

    Rounding to the nearest would drop any step below half a spacing: 0.004 at 1 in bfloat16.
    """
    info = jnp.finfo(dtype)
    exponent_bits = jax.lax.bitcast_convert_type(exact, jnp.int32) & 0x7F800000
    power_of_two = jax.lax.bitcast_convert_type(exponent_bits, jnp.float32)
    finest = max(float(info.smallest_subnormal), float(jnp.finfo(jnp.float32).tiny))
    spacing = jnp.maximum(power_of_two * float(info.eps), finest)
    below = jnp.floor(exact / spacing)
    round_up = sampling.uniform(key, exact.shape, jnp.float32) < exact / spacing - below
    rounded = jnp.where(round_up, below + 1, below) * spacing
    return jnp.where(jnp.isfinite(exact), rounded, exact)
