"""Noisy values that crowd against a floor, as when the noise shrinks with the value.

Least squares then follows the wild high values. The logarithms of the heights above the floor have
errors of one size, and a low value is no longer luck alone. So the model is offered the values on
several such scales and takes the likeliest, as in Snelson, Rasmussen and Ghahramani's (2003) warped
Gaussian processes.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

# How far the floor may lie below the lowest value, in typical heights above that value.
_DEPTHS = np.geomspace(3, 0.003, 7)
# The logarithm of the odds against each floor.
_DOUBT = 2.0


def scales(
    y: Float[Array, " n"], known: Bool[Array, " n"], noisy: Bool[Array, ""]
) -> tuple[Float[Array, "n k"], Float[Array, " k"]]:
    """The values as they are, and on each scale; and what each takes from the log-likelihood.

    Every scale keeps the value 0, and the slope there.
    """
    lowest = jnp.min(y)
    above = known & (y > lowest)
    typical = jnp.exp(jnp.mean(jnp.log(y - lowest), where=above))
    depths = typical * jnp.asarray(_DEPTHS, y.dtype) - lowest
    logs = jnp.log1p(y[:, None] / depths[None])
    # Counts share their lowest value, which says nothing for any one of its points.
    offered = noisy & (jnp.sum(known & ~above) <= 1) & jnp.all(jnp.isfinite(logs), axis=0)
    costs = jnp.where(offered, jnp.sum(logs, axis=0) + _DOUBT, jnp.inf)
    columns = jnp.where(offered[None], depths[None] * logs, y[:, None])
    return jnp.column_stack([y, columns]), jnp.append(jnp.zeros((), y.dtype), costs)


def lowest(
    z: Float[Array, "n d"], y: Float[Array, " n"], known: Bool[Array, " n"]
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The row whose point has the lowest mean value, and that mean. Repeats undo a lucky one."""
    # No whole multiples of these cosines cancel, so only equal points share a tag.
    tags = jnp.sum(z * jnp.asarray(np.cos(np.arange(z.shape[1])), z.dtype)[None], axis=1)
    same = (tags[:, None] == tags[None]) & known[None]
    means = jnp.sum(jnp.where(same, y[None], 0), axis=1) / jnp.sum(same, axis=1, dtype=y.dtype)
    means = jnp.where(known, means, jnp.inf)
    return jnp.argmin(means), jnp.min(means)
