"""What measuring one point twice reveals about the noise."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

# The weight of the latest repeat in the typical gap, and what is left of older ones in the counts.
_RATE, _MEMORY = 0.25, 0.97
# Noise may have shrunk by decades since it was last seen, so one small gap caps the typical one.
_LARGEST_IN_GAPS = 20.0
# Rounded noise ties now and then by chance. Outliers leave most repeats untouched.
_LEAST_TIES_OF_OUTLIERS = 0.22
# Two rows of one batch can round differently, by about this many units in the last place.
_ROUNDINGS = 4


class NoiseEstimate(NamedTuple):
    """A running summary of repeats: pairs of values of the same point.

    Exactly one of `exact`, `outliers` and `stochastic` is true. Every further repeat revises the
    verdict, so a chance tie is soon outvoted.

    Attributes:
        gap: The typical difference within a repeat whose values differ, or 0 if none have.
        widest_gap: The largest such difference.
        repeats, ties: The recent number of repeats, and of those whose values were equal.
        rounded: Different points give equal values too, so a tie proves nothing.
    """

    gap: Float[Array, ""]
    widest_gap: Float[Array, ""]
    repeats: Float[Array, ""]
    ties: Float[Array, ""]
    rounded: Bool[Array, ""]

    @classmethod
    def unknown(cls, dtype: Any) -> "NoiseEstimate":
        """The estimate before any repeat. It takes the values to be exact."""
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, zero, zero, jnp.array(False))

    @property
    def exact(self) -> Bool[Array, ""]:
        """The values of a point have always agreed."""
        return self.gap == 0

    @property
    def outliers(self) -> Bool[Array, ""]:
        """They often agree, so some values are disturbed and the others are exact."""
        return ~self.exact & ~self.rounded & (self.ties > _LEAST_TIES_OF_OUTLIERS * self.repeats)

    @property
    def stochastic(self) -> Bool[Array, ""]:
        """They seldom agree, so no single value can be trusted."""
        return ~self.exact & ~self.outliers

    def with_repeat(self, first: Float[Array, ""], second: Float[Array, ""]) -> "NoiseEstimate":
        """The estimate after two values of one point. It passes over any that is not finite."""
        gap = abs(first - second)
        counts = jnp.isfinite(gap)
        differs = counts & (gap > _ROUNDINGS * float(jnp.finfo(gap.dtype).eps) * abs(first))
        typical = jnp.where(self.exact, gap, self.gap ** (1 - _RATE) * gap**_RATE)
        # Rounding hides noise in large values, so ties from before it first showed count as one.
        kept = jnp.where(self.exact & differs, 1 / jnp.maximum(self.repeats, 1), _MEMORY)
        return NoiseEstimate(
            gap=jnp.where(differs, jnp.minimum(typical, _LARGEST_IN_GAPS * gap), self.gap),
            widest_gap=jnp.where(differs, jnp.maximum(self.widest_gap, gap), self.widest_gap),
            repeats=jnp.where(counts, kept * self.repeats + 1, self.repeats),
            ties=jnp.where(counts, kept * self.ties + (~differs).astype(gap.dtype), self.ties),
            rounded=self.rounded,
        )
