"""Random orthogonal maps in memory linear in the dimension."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import sampling

# Up to here the fixed mixing step is a matrix, above it two FFTs.
_LARGEST_MATRIX = 256


class Rotation(eqx.Module):
    """Random signs, a reflection in a random mirror, then a fixed map that mixes all coordinates.

    A matrix for each seed would take d² numbers and a QR factorisation. This takes 2d, and under
    `vmap` the seeds share one matrix product. It is uniform over reflections and rotations in two
    dimensions, but not above.
    """

    signs: Float[Array, " d"]
    mirror: Float[Array, " d"]

    @classmethod
    def draw(cls, key: PRNGKeyArray, dim: int) -> "Rotation":
        """Draw one; in float32, so that a key means the same map in either precision."""
        signs, mirror = sampling.normal(key, (2, dim), jnp.float32).astype(float)
        mirror = jnp.where(mirror == 0, 1.0, mirror)
        return cls(jnp.copysign(1.0, signs), mirror / jnp.linalg.norm(mirror))

    def __call__(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        mirror = self.mirror.astype(x.dtype)
        x = x * self.signs.astype(x.dtype)
        x = x - 2 * jnp.sum(mirror * x) * mirror
        if x.size > _LARGEST_MATRIX:
            return _mix(x, jnp)
        return jnp.matmul(x, jnp.asarray(_mixing_matrix(x.size), x.dtype), precision="highest")


@functools.lru_cache(maxsize=32)
def _mixing_matrix(dim: int) -> Float[np.ndarray, "d d"]:
    return np.stack([_mix(row, np) for row in np.eye(dim)])


def _mix(x: Any, xp: Any) -> Any:
    """Two Hartley transforms around patternless signs. One alone leaves smooth spectra banded."""
    golden_fraction = np.uint64(0x9E3779B97F4A7C15)
    phases = np.arange(1, x.size + 1, dtype=np.uint64) ** 2 * golden_fraction
    signs = xp.asarray(np.where(phases >> 63, -1.0, 1.0), x.dtype)
    return _hartley(signs * _hartley(x, xp), xp)


def _hartley(x: Any, xp: Any) -> Any:
    spectrum = xp.fft.fft(x, norm="ortho")
    return spectrum.real - spectrum.imag
