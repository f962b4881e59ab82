"""What repeated measurements reveal, and how many replications a point gets.

| Two values of one point | The noise | A point's value |
|---|---|---|
| always agree | none | one evaluation |
| differ between streams, but hardly within one | shared | a mean over the same streams |
| often agree exactly | sparse | one evaluation, repeated if it may be an outlier |
| never agree | dense | a mean of fresh evaluations, which the model smooths |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

_RATE = 0.25
# One exact repeat says more for sparse noise than a few outliers in a row say against it.
_FADING_OF_AGREEMENT = 0.07
# Noise may have shrunk by decades since it was last seen, so one gap caps the typical one.
_LARGEST_IN_GAPS = 20.0
# Sharing helps if it leaves less than this share of the difference between two streams.
_SHARED_BELOW = 0.2
# Streams are added when this share of a change in value is their own disagreement.
_DISAGREEMENT, _SLIGHT_DISAGREEMENT = 0.4, 0.1
# A surprise is checked if it is within these multiples of a typical outlier.
_SMALLEST_OUTLIER, _LARGEST_OUTLIER = 0.03, 10.0


class Noise(NamedTuple):
    """What is known of the noise.

    Attributes:
        gap: The typical difference between two values of one point that differ; 0 if none have.
        agreement: The recent share of such pairs that were equal.
        coarse: Different points give equal values, so agreement proves nothing.
        disagreement: How far the even and the odd streams have lately differed about a change.
        imbalance: The meter's, for the centre.
    """

    gap: Float[Array, ""]
    agreement: Float[Array, ""]
    coarse: Bool[Array, ""]
    shared: Bool[Array, ""]
    repeats: Int[Array, ""]
    disagreement: Float[Array, ""]
    imbalance: Float[Array, ""]

    @classmethod
    def unknown(cls, zero: Float[Array, ""]) -> "Noise":
        return cls(zero, zero, zero > 0, zero > 0, jnp.int32(1), zero, zero)

    @property
    def exact(self) -> Bool[Array, ""]:
        return self.gap == 0

    @property
    def sparse(self) -> Bool[Array, ""]:
        return ~self.exact & ~self.shared & ~self.coarse & (self.agreement > 0.1)

    @property
    def dense(self) -> Bool[Array, ""]:
        return ~self.exact & ~self.shared & ~self.sparse

    @property
    def streams_differ(self) -> Bool[Array, ""]:
        """Whether sharing leaves any noise in the differences between points."""
        return self.shared & (self.disagreement > _SLIGHT_DISAGREEMENT)

    @property
    def needs_streams(self) -> Bool[Array, ""]:
        """Whether the search has narrowed to where it would fit its sample of streams."""
        return self.shared & (self.disagreement > _DISAGREEMENT)


def compare(noise: Noise, gap: Float[Array, ""]) -> Noise:
    """Note the difference between two values of one point, on different streams."""
    known, gap = jnp.isfinite(gap), abs(gap)
    typical = jnp.where(noise.exact, gap, noise.gap ** (1 - _RATE) * gap**_RATE)
    typical = jnp.minimum(typical, _LARGEST_IN_GAPS * gap)
    raised = noise.agreement + _RATE * (1 - noise.agreement)
    agreement = jnp.where(gap == 0, raised, (1 - _FADING_OF_AGREEMENT) * noise.agreement)
    return noise._replace(
        gap=jnp.where(known & (gap > 0), typical, noise.gap),
        agreement=jnp.where(known, agreement, noise.agreement),
    )


def judge_sharing(noise: Noise, here: Float[Array, " 2"], nearby: Float[Array, " 2"]) -> Noise:
    """Judge two streams' values at one point, and at another one very near it."""
    drift = jnp.sum(abs(nearby - here))
    shared = drift < _SHARED_BELOW * abs(here[0] - here[1])
    return compare(noise, nearby[0] - nearby[1])._replace(
        shared=shared, coarse=jnp.any(nearby == here), repeats=1 + shared.astype(jnp.int32)
    )


def confirm_sharing(noise: Noise, again: Float[Array, " 2"], before: Array, first: Array) -> Noise:
    """Keep that verdict only if the point's own values on streams 0 and 1 repeat.

    Fresh noise passes one such test by chance a few times in a hundred. Stream 1 is known only if
    the `first` audit showed the noise.
    """
    drift = abs(again[0] - before) + jnp.where(first, abs(abs(again[1] - before) - noise.gap), 0)
    shared = noise.shared & (drift < _SHARED_BELOW * noise.gap)
    return noise._replace(shared=shared, repeats=1 + shared.astype(jnp.int32))


def appraise(noise: Noise, values: Float[Array, " b"]) -> Noise:
    """Note many fresh values of one point."""
    pairs = jnp.isfinite(values[1:] - values[:-1])
    equal = jnp.sum(pairs & (values[1:] == values[:-1]), dtype=values.dtype)
    share = equal / jnp.maximum(jnp.sum(pairs, dtype=values.dtype), 1)
    return noise._replace(agreement=(noise.agreement + share) / 2)


def weigh_streams(noise: Noise, change: Array, imbalance: Array, dim: int) -> Noise:
    """Note how far the two halves of the streams differ about a change from the centre."""
    error = abs(imbalance - noise.imbalance)
    share = jnp.where(change == 0, 1, error / (error + abs(change)))
    share = jnp.where(jnp.isfinite(change), share, noise.disagreement)
    return noise._replace(
        disagreement=noise.disagreement + (share - noise.disagreement) / (dim + 2)
    )


def is_suspect(noise: Noise, surprise: Float[Array, " b"]) -> Bool[Array, " b"]:
    """Whether values so far above the expected ones may be outliers. A low one could mislead."""
    large = abs(surprise) > _SMALLEST_OUTLIER * noise.gap
    return noise.sparse & large & (surprise < _LARGEST_OUTLIER * noise.gap)
