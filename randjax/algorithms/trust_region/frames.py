"""How a region's frame changes: its size, its shape, and the limits to both."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region.model_fit import ModelFit
from randjax.algorithms.trust_region.region import HELD, LEARN, REPAIR, STEP, Region
from randjax.algorithms.trust_region.subproblem import Solution
from randjax.core.task import Task

# A step is good, or at least fair, if it gains this share of what the model promised.
_GOOD_RATIO, _FAIR_RATIO = 0.6, 0.1
# A value is a record if it is within so many errors of the lowest in the archive.
_RECORD_IN_ERRORS = 2.0
_GROWTH, _SHRINKAGE, _SHRINKAGE_IN_REPAIR, _FASTEST_SHRINKAGE = 2.0, 0.6, 0.9, 0.5
_SHRINKAGE_WHEN_HELD = 0.2
# A failed step is blamed on the sample's geometry while the posterior deviation in some direction
# exceeds this share of the model's span.
_UNCERTAIN = 0.15
# In standard deviations of the noise: the span below which the model shows only noise, and the
# roughness up to which a wider region pays, for a model that shows more and for one that does not.
_LEAST_SPAN, _TOLERABLE_ROUGHNESS, _BLIND_ROUGHNESS = 3.0, 0.5, 1.5
# In scales, the limits to widening under noise: on average if the model shows only noise, and along
# any coordinate.
_BLINDEST_IN_SCALES, _LEASH = 3.0, 20.0
# The factors for each point under noise. Above five dimensions they are spread over (d + 1) / 6.
_NOISY_GROWTH, _NOISY_SHRINKAGE, _POINTS_TO_LEARN = 1.15, 0.9, 6
# An axis shrinks as its curvature to this power, and by at most this much in the logarithm.
_RESHAPING_RATE, _LARGEST_RESHAPING = 0.09, 0.3
_WIDEST_IN_WIDTHS, _WIDEST_IN_PERIODS = 0.5, 0.25


def extents_of(frame: Float[Array, "d d"], scale: Float[Array, " d"]) -> Float[Array, " d"]:
    """How far a frame reaches along each coordinate. Its squares could overflow unscaled."""
    return scale * jnp.linalg.norm(frame / scale[:, None], axis=1)


def inverse_of(frame: Float[Array, "d d"], scale: Float[Array, " d"]) -> Float[Array, "d d"]:
    """The matrix from offsets to z."""
    return jnp.linalg.inv(frame / scale[:, None]) / scale[None]


def resizing(
    region: Region, gain: Float[Array, ""], fit: ModelFit, task: Task
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The factor on the region's size, and the count of repairs, which rises to ask for one."""
    promised, dim, dtype = region.promised[0], len(region.centre), gain.dtype
    good = (gain > _GOOD_RATIO * promised) & (region.length > 0.8)
    # Under noise the centre's value is a fitted one, and on a function that is rough at this scale
    # half of all points would beat it. So growth takes a record, as it does with exact values.
    record = jnp.min(region.archive.values) + _RECORD_IN_ERRORS * fit.error * fit.unit
    fair = gain > _FAIR_RATIO * abs(promised)
    mends = (fit.deviation > _UNCERTAIN * fit.span) & (region.repairs < dim)
    failed = jnp.where(mends, _SHRINKAGE_IN_REPAIR, jnp.asarray(_SHRINKAGE, dtype))
    growth = jnp.where(fair, jnp.clip(2 * region.length, _FASTEST_SHRINKAGE, 1), failed)
    growth = jnp.where(good & fair & (region.value <= record), _GROWTH, growth)
    repairs = jnp.where(mends, region.repairs + 1, 0)

    # A probe leaves the size alone, unless it had no finite value.
    probed = jnp.where(gain == -jnp.inf, _SHRINKAGE, jnp.ones((), dtype))
    growth = jnp.where(region.purpose == REPAIR, probed, growth)
    growth = jnp.where(region.purpose == HELD, _SHRINKAGE_WHEN_HELD, growth)
    widens = _widening_pays(region, fit, task)
    learning = jnp.where(widens, _NOISY_GROWTH, jnp.asarray(_NOISY_SHRINKAGE, dtype))
    learning **= min(1, _POINTS_TO_LEARN / (dim + 1))
    growth = jnp.where(region.purpose == LEARN, learning, growth)
    return (
        jnp.where(fit.drowned & widens, jnp.maximum(growth, learning), growth),
        jnp.where((region.purpose == STEP) & ~fair, repairs, region.repairs),
    )


def _widening_pays(region: Region, fit: ModelFit, task: Task) -> Bool[Array, ""]:
    """Under noise, the error of a fitted minimum falls with the width while the model holds."""
    # With too few points for a regression, the model would explain any roughness away.
    holds = archives.holds_a_regression(task.dim) and (
        fit.roughness < _TOLERABLE_ROUGHNESS * fit.noise
    )
    # A flat model may be of a function that is level, or that repeats many times over the region.
    # So it widens only while the measured noise explains the scatter, and only to a few scales.
    widest = _BLINDEST_IN_SCALES * (task.scale if task.scale_range is None else task.scale_range[1])
    searches = jnp.mean(jnp.log(extents_of(region.frame, widest) / widest)) < 0
    searches &= fit.roughness < _BLIND_ROUGHNESS * jnp.maximum(fit.noise, fit.error)
    return jnp.where(fit.drowned | (fit.span < _LEAST_SPAN * fit.noise), searches, holds)


def reshaped(
    frame: Float[Array, "d d"],
    solution: Solution,
    gradient: Array,
    noise: Array,
    informed: Array,
) -> Float[Array, "d d"]:
    """Shorten the axes of high curvature and lengthen the others, at the same volume."""
    # A curvature that changes neither the step nor any value is not worth following.
    floor = 0.3 * (solution.multiplier + noise) + 1e-3 * jnp.linalg.norm(gradient)
    logs = jnp.log(abs(solution.curvatures) + floor)
    stretch = jnp.clip(
        _RESHAPING_RATE * (jnp.mean(logs) - logs), -_LARGEST_RESHAPING, _LARGEST_RESHAPING
    )
    stretch = jnp.where(informed & jnp.isfinite(jnp.sum(logs)), stretch, 0)
    return frame @ (solution.axes * jnp.exp(stretch - jnp.mean(stretch))[None])


def leashed(
    frame: Float[Array, "d d"], before: Float[Array, "d d"], growth: Float[Array, ""], task: Task
) -> Float[Array, "d d"]:
    """The frame, with no extent grown beyond some tens of scales unless a step has earned it.

    Where a coordinate has no effect near the centre, a noisy fit would lengthen it without end.
    """
    widest = _LEASH * (task.scale if task.scale_range is None else task.scale_range[1])
    longest = jnp.maximum(extents_of(before, widest), widest)
    shares = jnp.minimum(longest / extents_of(frame, widest), 1)
    return frame * jnp.where(growth < _GROWTH, shares, 1)[:, None]


def confined(
    frame: Float[Array, "d d"], centre: Float[Array, " d"], scale: Float[Array, " d"], task: Task
) -> tuple[Float[Array, "d d"], Float[Array, "d d"], Bool[Array, ""]]:
    """The frame with each extent within its bounds, its inverse, and if rounding resolves it."""
    info, free = jnp.finfo(task.dtype), task.lower < task.upper
    extents = extents_of(frame, scale)
    widest = _WIDEST_IN_WIDTHS * task.upper - _WIDEST_IN_WIDTHS * task.lower
    widest = jnp.minimum(jnp.where(free, widest, scale), scale * float(info.max) ** 0.25)
    if task.period is not None:
        widest = jnp.minimum(widest, _WIDEST_IN_PERIODS * task.period)
    finest = float(info.eps) ** 0.8 * (abs(centre) + 1e-2 * scale)
    kept = jnp.clip(extents, finest / 16, widest)
    frame = frame * (kept / extents)[:, None]
    inverse = inverse_of(frame, scale)
    return frame, inverse, jnp.any(free & (extents > finest)) & jnp.isfinite(jnp.sum(inverse))
