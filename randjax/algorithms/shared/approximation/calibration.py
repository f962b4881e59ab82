"""Fitting the gain and the radius of stochastic approximation to the objective, as it runs.

Every eighth round is a *check*: it measures the iterate beside the *anchor*, the last iterate that
passed. That shows the noise, and whether to go back. The next round is a *refit*: its probes lie
about a point of known value, which shows the curvature. Everything here is a size of a change in
value, never its square, so neither the objective's offset nor its scale matters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.checks.fields import Number
from randjax.gradients import Design

Scalar = Float[Array, ""]

STEP, CHECK, REFIT = range(3)
FIRST_RADIUS = 0.1  # in units of `scale`
_PERIOD = 8
_NEW_SAMPLE_WEIGHT = 0.3
# Without noise the radius is about a typical step; a typical step is at most four radii.
_BEND_PER_SLOPE = 0.5
_LONGEST_STEP = 4.0
# With noise, the bend is this many noise levels for each coordinate that a probe moves.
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
        radius: The radius, in the method's unit.
        rate: A step is `rate · (y₊ − y₋)/2` radii long.
        limit: The largest |y₊ − y₋|/2 that a step acts on.
        noise: The typical change between two measurements of one point.
        bend: The typical |(y₊ + y₋)/2 − y₀|.
        slope: The typical |y₊ − y₋|/2.
        slope_total, slope_count: Its samples since the last refit.
        stalled: The rounds that brought no clear progress. Only they advance the gain's decay.
        cooling: A factor on the gain that falls if the second half of the run stalls.
        caution: A divisor of the gain that grows with each return to the anchor.
        record: The lowest value of an anchor, forgotten at the pace of the noise.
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
        return cls(
            radius=radius,
            rate=zero,
            limit=zero,
            noise=zero,
            bend=zero,
            slope=zero,
            slope_total=zero,
            slope_count=zero,
            stalled=zero,
            cooling=one,
            caution=one,
            record=one * jnp.inf,
            fitted=jnp.array(False),
        )


def first_radius(design: Design) -> float:
    """The radius, in units of `scale`, before anything is measured."""
    return FIRST_RADIUS / design.variance**0.5


def phase(rounds: Int[Array, ""]) -> Int[Array, ""]:
    """What the round after `rounds` others is for. The first three checks come in quick turn."""
    place = jnp.where(rounds < 6, rounds % 2, rounds % _PERIOD)
    return jnp.where(place < 2, CHECK + place, STEP)


def step(fit: Calibration, changes: Float[Array, " m"]) -> tuple[Calibration, Float[Array, " m"]]:
    """The step along each direction in radii, given its (y₊ − y₋)/2."""
    # An infinite change says which side to leave, and an outlier hardly more.
    changes = jnp.where(jnp.isfinite(changes), changes, jnp.sign(changes) * fit.slope)
    changes = jnp.where(jnp.isnan(changes), 0, changes)
    size = jnp.minimum(jnp.max(abs(changes)), _usual_change(fit))
    fit = fit._replace(slope_total=fit.slope_total + size, slope_count=fit.slope_count + 1)
    return fit, fit.rate * jnp.clip(changes, -fit.limit, fit.limit)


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
    rounding = _rounding(anchor)
    passes = iterate <= anchor + 4 * (noise + rounding) + 2 * fit.slope
    stalls = (iterate >= anchor - 2 * noise) & (rounds >= _PERIOD)

    # At a standstill half the checks stall, and that takes the gain down to the order 1/n that
    # averages noise best.
    coolest = jnp.minimum(4 * design.moved / jnp.maximum(rounds, planned), 1)
    cooled = jnp.maximum(fit.cooling * coolest ** (3 * _PERIOD / planned), coolest)
    caution = jnp.where(passes, 0.85, 4 if design.pairs > 1 else 2) * fit.caution
    return fit._replace(
        noise=noise,
        slope_total=jnp.where(passes, fit.slope_total, 0),
        slope_count=jnp.where(passes, fit.slope_count, 0),
        stalled=jnp.where(stalls, fit.stalled + _PERIOD, fit.stalled),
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
    changes = plus / 2 - minus / 2
    bends = abs((plus - centre) / 2 + (minus - centre) / 2)
    finite = jnp.isfinite(bends)
    measured = finite.any()
    changes, bends = jnp.where(finite, changes, 0), jnp.where(finite, bends, 0)
    # A check averages over its pairs; a probe is measured once.
    noise = design.pairs**0.5 * fit.noise + _rounding(centre)
    # The sharpest axis limits the gain, but the largest of many samples is also the noisiest.
    sharpest = jnp.maximum(jnp.mean(bends), jnp.max(bends) - 2 * noise)
    is_random = design.moved > 1 or design.inflation > 1
    weight = _NEW_SAMPLE_WEIGHT if is_random else 1 - _NEW_SAMPLE_WEIGHT
    bend = _blend(fit.bend, jnp.where(measured, sharpest, jnp.nan), weight)
    slope = (fit.slope_total + jnp.max(abs(changes))) / (fit.slope_count + 1)
    share = decay * fit.cooling / fit.caution
    tiny = 16 * float(jnp.finfo(bend.dtype).tiny)

    longest = jnp.maximum(_LONGEST_STEP, leeway.reach)
    # Steps that leap over a kink never see it bend, and the slope stays steep. So only progress
    # earns steps beyond the probes, or a wider radius.
    progress = centre < fit.record - 2 * noise
    typical = jnp.where(progress, longest, longest / _LONGEST_STEP)

    def bend_at(zoom: Number) -> Scalar:
        apparent = jnp.minimum(bend, noise)
        return apparent + (bend - apparent) * zoom**2

    def rate(zoom: Number) -> Scalar:
        # The minimum of a parabola through the three values lies change/(2·bend) radii away.
        floor = jnp.maximum(share * slope * zoom / (2 * typical), design.moved**0.5 * noise)
        return share / design.inflation / (2 * jnp.maximum(bend_at(zoom), floor) + tiny)

    # A bend that is mostly noise would not fall with the radius, which would then collapse.
    wanted = _BEND_PER_NOISE * jnp.maximum((design.moved + 1) * noise_margin, 1) * noise
    signal = jnp.maximum(bend, share * slope / (2 * _LONGEST_STEP))
    on_plateau = jnp.all((plus == centre) & (minus == centre))
    for_noise = jnp.where(on_plateau, 2, jnp.sqrt(wanted / (signal + tiny)))
    for_slope = _BEND_PER_SLOPE * share * (slope - 2 * noise) / (bend + tiny)
    for_slope = jnp.where(progress, for_slope, jnp.minimum(for_slope, 1))
    widest = _WIDEST_FOR_NOISE / design.variance**0.5
    zoom = jnp.maximum(for_slope, jnp.minimum(for_noise, widest / fit.radius))
    # Probes that fail about a finite centre are too far out; with no finite centre, too near.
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
    limit = jnp.minimum(_usual_change(fit), longest / fit.rate)
    return fit._replace(limit=limit), jnp.clip(rate(1.0) * changes, -longest, longest)


def _usual_change(fit: Calibration) -> Scalar:
    """A bound on |y₊ − y₋|/2 that only outliers pass."""
    return 4 * fit.slope + fit.bend + fit.noise


def _blend(mean: Scalar, sample: Scalar, weight: float = _NEW_SAMPLE_WEIGHT) -> Scalar:
    """A running mean that starts at its first sample and skips those that are not finite."""
    blended = jnp.where(mean > 0, mean + weight * (sample - mean), sample)
    return jnp.where(jnp.isfinite(sample), blended, mean)


def _rounding(value: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(value), float(jnp.finfo(value.dtype).eps) / 2 * abs(value), 0)
