"""What measuring a point twice reveals: no noise, occasional outliers, or noise throughout."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.algorithms.shared import gaussian_search as search

# The weight of the latest repeat in a running average.
_RATE = 0.15
# The fences, in median absolute deviations. Honest values have the longer tail upwards.
_LOW_FENCE, _HIGH_FENCE = 4.0, 8.0
# A value this many times farther out than any two repeats have been apart is not noise.
_PLAUSIBLE_GAPS = 30.0
# Under Gaussian noise of one size, the widest of many gaps is about four times the usual one.
_EVEN_GAPS = 8.0


class Gauge(NamedTuple):
    """The latest probe, and what the repeats so far have shown.

    Attributes:
        widest_gap: The largest difference between two values of one point.
        usual_gap: The recent mean of such differences.
        exact: The recent share of repeats that gave the same value.
    """

    point: Float[Array, " d"]
    value: Float[Array, ""]
    widest_gap: Float[Array, ""]
    usual_gap: Float[Array, ""]
    exact: Float[Array, ""]

    @property
    def sparse(self) -> Bool[Array, ""]:
        """Some values are disturbed, but others are exact."""
        return (self.widest_gap > 0) & (self.exact > 0.1)

    @property
    def dense(self) -> Bool[Array, ""]:
        """Every value is disturbed."""
        return (self.widest_gap > 0) & ~self.sparse

    @property
    def even(self) -> Bool[Array, ""]:
        """There is no noise, or it has one size everywhere and no heavy tail."""
        return ~self.sparse & (self.widest_gap <= _EVEN_GAPS * self.usual_gap)


def begin(point: Float[Array, " d"]) -> Gauge:
    """A gauge that has seen nothing."""
    zero = jnp.zeros((), point.dtype)
    return Gauge(point, zero + jnp.inf, zero, zero, zero)


def record(gauge: Gauge, point: Array, value: Array) -> tuple[Gauge, Float[Array, ""]]:
    """Note a probe. Also returns its gap to the last one if it repeats that, and otherwise -1."""
    repeats = jnp.all(point == gauge.point) & jnp.isfinite(value - gauge.value)
    gap = jnp.where(repeats, abs(value - gauge.value), -1)
    exact = gauge.exact + jnp.where(repeats, _RATE, 0) * (jnp.where(gap == 0, 1, 0) - gauge.exact)
    rate = jnp.where(repeats, jnp.where(gauge.usual_gap > 0, _RATE, 1), 0)
    usual = gauge.usual_gap + rate * (gap - gauge.usual_gap)
    return Gauge(point, value, jnp.maximum(gauge.widest_gap, gap), usual, exact), gap


def noisiness(before: Array, gap: Array, values: Float[Array, " n"]) -> Float[Array, ""]:
    """A running average that is 0 if noise is negligible beside the values' spread, 1 if all of it.

    It is twice the share of pairs of values that lie closer together than two repeats.
    """
    pairs = np.tri(len(values), k=-1, dtype=bool)
    closer = jnp.sum(pairs & (abs(values[:, None] - values[None]) < gap), dtype=values.dtype)
    latest = jnp.minimum(2 * closer / int(pairs.sum()), 1.5)
    return jnp.where(gap < 0, before, before + _RATE * (latest - before))


def outliers(
    gauge: Gauge, values: Float[Array, " b"], middle: Array, spread: Array
) -> Bool[Array, " b"]:
    """The values that sparse noise has probably thrown far from the rest."""
    excess = values - middle
    far = (excess < -_LOW_FENCE * spread) | (excess > _HIGH_FENCE * spread)
    return gauge.sparse & (spread > 0) & far & (abs(excess) < _PLAUSIBLE_GAPS * gauge.widest_gap)


def median(values: Float[Array, " b"], among: Bool[Array, " b"]) -> Float[Array, ""]:
    """The median of some values, or `inf` if there are none."""
    values = jnp.where(among, values, jnp.inf)
    ranks, count = search.rank(values), jnp.sum(among, dtype=values.dtype)
    halves = search.ranked(values, ranks, (count - 1) // 2) / 2
    return halves + search.ranked(values, ranks, count // 2) / 2
