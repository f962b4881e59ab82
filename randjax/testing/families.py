"""Landscapes other than a bowl, on which searches are known to lose what they have found.

Each takes points `z`, measured from the bowl's centre. Its least value is 0, and its value at the
usual start is near 1.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from randjax.testing.scenario import CENTRE, START


def _bowl(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    return jnp.mean(z**2, axis=1) / 12


def _well(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    return 1 - jnp.exp(-2 * _bowl(z))


def _periodic(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    cosines = jnp.cos(z)
    return 1 - jnp.mean(cosines * jnp.roll(cosines, 1, axis=1), axis=1)


def _saddle(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    z = z - np.resize(np.subtract(START, CENTRE), (1, z.shape[1]))  # The start is on the saddle.
    return ((z[:, 0] / 3) ** 2 - 1) ** 2 + jnp.sum(z[:, 1:] ** 2, axis=1) / 12


def _kink(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    return jnp.mean(jnp.abs(z), axis=1) / 4


def _cliff(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    return jnp.where(z[:, 0] > 0, 1000, _bowl(z))


def _nan_edge(z: Float[Array, "b d"]) -> Float[Array, " b"]:
    return jnp.where(z[:, 0] > 0, jnp.nan, _bowl(z))


# The names complete "On ..." in a failure's message.
FAMILIES = {
    "a well in level surroundings": _well,
    "a periodic function": _periodic,
    "a saddle": _saddle,
    "a sum of absolute values": _kink,
    "a bowl with a cliff at its optimum": _cliff,
    "a bowl that is NaN beyond its optimum": _nan_edge,
}
