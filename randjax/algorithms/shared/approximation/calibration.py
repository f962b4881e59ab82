"""Fitting the gain and the radius of stochastic approximation to the objective, as it runs.

A *round* measures y₋ and y₊ at the probes x ± rΔ. Their *slope* is (y₊ − y₋)/2. If the value y₀
at x is known, their *bend* is (y₊ + y₋)/2 − y₀, which is r²·ΔᵀHΔ/2 for the Hessian H.

Every eighth round is a *check*: it measures the iterate and the *anchor*, the last iterate that
passed a check. That shows the noise, and whether to go back. The next round is a *refit*: y₀ is
then known, so it measures the bend and chooses a new gain and radius. Only sizes of differences
are kept, never their squares, so neither the objective's offset nor its unit matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.checks.fields import Number
from randjax.gradients import Design

Scalar = Float[Array, ""]

STEP, CHECK, REFIT = range(3)
FIRST_RADIUS = 0.1  # in units of `scale`
_CYCLE = 8
_NEW_SAMPLE_WEIGHT = 0.3
# A random direction may be level by chance, so the earlier slope counts as this many samples.
_EARLIER_SLOPES = 3
# At this ratio, a step to the minimum of the probes' parabola is one radius long.
_BEND_PER_SLOPE = 0.5
_LONGEST_STEP = 4.0  # in radii
# Under noise the radius aims at a bend of this many noise levels for each coordinate that moves.
_BEND_PER_NOISE = 3.0
_WIDEST_FOR_NOISE = 0.5  # in units of `scale`


class Leeway(NamedTuple):
    """What a refit may choose.

    Attributes:
        smallest, largest: The range of the radius.
        reach: A length of step, in radii, that is allowed however small the radius is.
    """

    smallest: Number
    largest: Number
    reach: Number


class Calibration(NamedTuple):
    """The running fit.

    Attributes:
        radius: The radius r, in the method's unit.
        rate: The gain: a step is `rate · slope` radii long.
        limit: The largest slope that a step acts on. Larger ones are clipped.
        noise: The typical difference between two measurements of one point.
        bend, slope: Their typical sizes at this radius.
        slope_total, slope_count: The sum and the number of the slopes since the last refit.
        stalled: The rounds that brought no clear progress. Only they advance the gain's decay.
        cooling: A factor on the gain that falls if the second half of the run stalls.
        caution: A divisor of the gain that grows with each return to the anchor.
        record: The lowest value of an anchor. It rises by `noise` at each refit, so that a lucky
            value is soon forgotten.
        fitted: Whether a refit has had finite values yet.
    """

    radius: Scalar
    rate: Scalar
    limit: Scalar
    noise: Scalar
    bend: Scalar
    slope: Scalar
    slope_total: Scalar
    slope_count: Scalar
    stalled: Scalar
    cooling: Scalar
    caution: Scalar
    record: Scalar
    fitted: Bool[Array, ""]

    @classmethod
    def first(cls, radius: Scalar) -> "Calibration":
        """The fit before any evaluation. It takes no step."""
        zero, one = jnp.zeros_like(radius), jnp.ones_like(radius)
        return cls(**dict.fromkeys(cls._fields, zero))._replace(
            radius=radius, cooling=one, caution=one, record=one * jnp.inf, fitted=jnp.array(False)
        )


def first_radius(design: Design) -> float:
    """The radius, in units of `scale`, before anything is measured."""
    return FIRST_RADIUS / design.variance**0.5


def purpose(rounds: Int[Array, ""]) -> Int[Array, ""]:
    """What the round after `rounds` others is for. The first six are all checks and refits."""
    place = jnp.where(rounds < 6, rounds % 2, rounds % _CYCLE)
    return jnp.where(place < 2, CHECK + place, STEP)


def step(fit: Calibration, slopes: Float[Array, " m"]) -> tuple[Calibration, Float[Array, " m"]]:
    """The step along each direction, in radii."""
    # If one probe failed, that says only which way to go, so it counts as a typical slope.
    slopes = jnp.where(jnp.isfinite(slopes), slopes, jnp.sign(slopes) * fit.slope)
    slopes = jnp.where(jnp.isnan(slopes), 0, slopes)
    size = jnp.minimum(jnp.max(abs(slopes)), _outlier_bound(fit))
    fit = fit._replace(slope_total=fit.slope_total + size, slope_count=fit.slope_count + 1)
    return fit, fit.rate * jnp.clip(slopes, -fit.limit, fit.limit)


def has_strayed(fit: Calibration, *, anchor: Scalar, lowest: Scalar) -> Bool[Array, ""]:
    """Whether even the `lowest` probe is far above the anchor, so that the next check will fail."""
    return lowest > anchor + 8 * (fit.bend + fit.noise) + 2 * fit.slope


def check(
    fit: Calibration,
    design: Design,
    *,
    before: Scalar,
    anchor: Scalar,
    iterate: Scalar,
    rounds: Scalar,
    planned: Scalar,
) -> tuple[Calibration, Bool[Array, ""]]:
    """Judge the iterate against the anchor, whose value was `before`. Return whether it passes.

    Both are measured afresh, so that a drift in the noise is not taken for a worse iterate.
    """
    noise = _blend(fit.noise, abs(anchor - jnp.where(rounds == 0, iterate, before)))
    anchor = jnp.where(jnp.isfinite(anchor), anchor, before)
    passes = iterate <= anchor + 4 * (noise + _rounding(anchor)) + 2 * fit.slope
    stalls = (iterate >= anchor - 2 * noise) & (rounds >= _CYCLE)

    # Noise is averaged best by a gain of order d/n. The factor reaches that by the end of the run
    # if most checks of its second half stall.
    coolest = jnp.minimum(4 * design.moved / jnp.maximum(rounds, planned), 1)
    cooled = jnp.maximum(fit.cooling * coolest ** (3 * _CYCLE / planned), coolest)
    caution = jnp.where(passes, 0.85, 4 if design.pairs > 1 else 2) * fit.caution
    return fit._replace(
        noise=noise,
        slope_total=jnp.where(passes, fit.slope_total, 0),
        slope_count=jnp.where(passes, fit.slope_count, 0),
        stalled=jnp.where(stalls, fit.stalled + _CYCLE, fit.stalled),
        cooling=jnp.where(stalls & (2 * rounds > planned), cooled, fit.cooling),
        caution=jnp.clip(caution, 1, 100 * design.pairs),
    ), passes


def refit(
    fit: Calibration,
    design: Design,
    *,
    centre: Scalar,
    minus: Float[Array, " m"],
    plus: Float[Array, " m"],
    decay: Scalar,
    noise_margin: Scalar,
    leeway: Leeway,
) -> tuple[Calibration, Float[Array, " m"]]:
    """Refit to probes about a point of value `centre`. Return this round's step, as `step` does.

    Args:
        decay: The schedule's factor on the gain.
        noise_margin: The schedule's factor on the bend that the noise calls for.
    """
    slopes = plus / 2 - minus / 2
    bends = abs((plus - centre) / 2 + (minus - centre) / 2)
    finite = jnp.isfinite(bends)
    measured = finite.any()
    # Unclipped, one probe beyond a cliff would cancel the gain and let any iterate pass a check.
    most = jnp.where(fit.bend > 0, _outlier_bound(fit), jnp.inf)
    slopes, bends = (jnp.where(finite, jnp.clip(part, -most, most), 0) for part in (slopes, bends))
    # A check averages over its pairs, while a probe is measured once.
    noise = design.pairs**0.5 * fit.noise + _rounding(centre)
    bend, slope = _typical(fit, design, jnp.where(measured, bends, jnp.nan), slopes, noise)
    damping = decay * fit.cooling / fit.caution

    # Steps that leap over a kink never see it bend, and the slope stays steep. So only progress
    # earns steps beyond the probes, or a wider radius.
    progress = centre < fit.record - 2 * noise
    longest = jnp.maximum(_LONGEST_STEP, leeway.reach)
    typical_step = jnp.where(progress, longest, longest / _LONGEST_STEP)

    def bend_at(zoom: Number) -> Scalar:
        """The bend at `zoom` times the radius. The part that is noise does not change."""
        apparent = jnp.minimum(bend, noise)
        return apparent + (bend - apparent) * zoom**2

    def rate(zoom: Number) -> Scalar:
        """Newton's gain: the parabola through three values is lowest slope/(2·bend) radii away."""
        least = jnp.maximum(damping * slope * zoom / (2 * typical_step), design.moved**0.5 * noise)
        return damping / design.inflation / (2 * jnp.maximum(bend_at(zoom), least) + _tiny(bend))

    # The radius is the length of a step, or more if the noise calls for it.
    for_step = _BEND_PER_SLOPE * damping * (slope - 2 * noise) / (bend + _tiny(bend))
    for_step = jnp.where(progress, for_step, jnp.minimum(for_step, 1))
    signal = jnp.maximum(bend, damping * slope / (2 * _LONGEST_STEP))
    for_noise = _zoom_for_noise(design, signal, slope, noise, noise_margin)
    for_noise = jnp.where(jnp.all((plus == centre) & (minus == centre)), 2, for_noise)
    widest = _WIDEST_FOR_NOISE / design.variance**0.5
    zoom = jnp.maximum(for_step, jnp.minimum(for_noise, widest / fit.radius))
    # Probes that fail about a finite centre are too far out. With no finite centre, look farther.
    zoom = jnp.where(measured, jnp.clip(zoom, 0.25, 2), jnp.where(jnp.isfinite(centre), 0.5, 2))
    radius = jnp.clip(fit.radius * zoom, leeway.smallest, leeway.largest)
    zoom = radius / fit.radius
    fit = fit._replace(
        radius=radius,
        rate=rate(zoom),
        bend=bend_at(zoom),
        slope=slope * zoom,
        slope_total=jnp.zeros_like(slope),
        slope_count=jnp.zeros_like(slope),
        record=jnp.minimum(centre, fit.record + fit.noise),
        fitted=fit.fitted | measured,
    )
    limit = jnp.minimum(_outlier_bound(fit), longest / fit.rate)
    return fit._replace(limit=limit), jnp.clip(rate(1.0) * slopes, -longest, longest)


def _typical(
    fit: Calibration,
    design: Design,
    bends: Float[Array, " m"],
    slopes: Float[Array, " m"],
    noise: Scalar,
) -> tuple[Scalar, Scalar]:
    """The typical bend and slope, brought up to date with a refit's samples."""
    # The sharpest axis limits the gain, but the largest of many samples is also the noisiest.
    sharpest = jnp.maximum(jnp.mean(bends), jnp.max(bends) - 2 * noise)
    is_random = design.moved > 1 or design.inflation > 1
    weight = _NEW_SAMPLE_WEIGHT if is_random else 1 - _NEW_SAMPLE_WEIGHT
    bend = _blend(fit.bend, sharpest, weight)

    # At first, assume the slope that would put the minimum one `scale` away.
    earlier = jnp.where(fit.fitted, fit.slope, 2 * jnp.maximum(bend - noise, 0) / fit.radius)
    count = _EARLIER_SLOPES if is_random else 0
    total = count * earlier + fit.slope_total + jnp.max(abs(slopes))
    return bend, total / (count + fit.slope_count + 1)


def _zoom_for_noise(
    design: Design, bend: Scalar, slope: Scalar, noise: Scalar, margin: Scalar
) -> Scalar:
    """The factor on the radius that would lift the bend well out of the noise, if that pays.

    Wider probes pay only while the slopes are mostly noise. Beyond that they add the error of the
    higher derivatives, and on a function that levels off or repeats the bend never gets there.
    So large slopes narrow the radius again, though not until noise hides the bend.
    """
    bend, slope = bend + _tiny(bend), slope + _tiny(slope)
    wanted = _BEND_PER_NOISE * jnp.maximum((design.moved + 1) * margin, 1) * noise
    least = 2 * design.moved**0.5 * noise
    pays = jnp.maximum(2 * noise / slope, jnp.minimum(least / bend, 1))
    return jnp.sqrt(jnp.minimum(wanted / bend, pays))


def _outlier_bound(fit: Calibration) -> Scalar:
    """A size of slope or bend that only outliers exceed."""
    return 4 * fit.slope + fit.bend + fit.noise


def _blend(mean: Scalar, sample: Scalar, weight: float = _NEW_SAMPLE_WEIGHT) -> Scalar:
    """A running mean that starts at its first sample and skips those that are not finite."""
    blended = jnp.where(mean > 0, mean + weight * (sample - mean), sample)
    return jnp.where(jnp.isfinite(sample), blended, mean)


def _rounding(value: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(value), float(jnp.finfo(value.dtype).eps) / 2 * abs(value), 0)


def _tiny(like: Scalar) -> float:
    return 16 * float(jnp.finfo(like.dtype).tiny)
