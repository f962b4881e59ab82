"""How a region's frame changes: its size, its shape, and the limits to both."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region.model_fit import ModelFit
from randjax.algorithms.trust_region.region import HELD, LEARN, REPAIR, STEP, Region
from randjax.algorithms.trust_region.subproblem import Solution
from randjax.core.task import Task

_GOOD_RATIO, _FAIR_RATIO = 0.6, 0.1
_RECORD_IN_ERRORS = 2.0
_GROWTH, _SHRINKAGE, _SHRINKAGE_IN_REPAIR, _FASTEST_SHRINKAGE = 2.0, 0.6, 0.9, 0.5
_SHRINKAGE_WHEN_HELD = 0.2
# A failed step is blamed on the sample while some direction has this share of the span in doubt.
_DOUBTFUL = 0.15
# In standard deviations of the noise: the least span of the model over the region, and the
# roughness up to which a wider region pays.
_LEAST_SPAN, _TOLERABLE_ROUGHNESS = 3.0, 0.5
_BLINDEST_IN_SCALES, _BLIND_ROUGHNESS = 3.0, 1.5
_NOISY_GROWTH, _NOISY_SHRINKAGE = 1.15, 0.9
_POINTS_TO_LEARN = 6
_BENDING_RATE, _LARGEST_BEND = 0.09, 0.3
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
    good &= (
        region.value <= jnp.min(region.archive.values) + _RECORD_IN_ERRORS * fit.error * fit.unit
    )
    fair = gain > _FAIR_RATIO * abs(promised)
    mends = (fit.deviation > _DOUBTFUL * fit.span) & (region.repairs < dim)
    failed = jnp.where(mends, _SHRINKAGE_IN_REPAIR, jnp.asarray(_SHRINKAGE, dtype))
    growth = jnp.where(fair, jnp.clip(2 * region.length, _FASTEST_SHRINKAGE, 1), failed)
    growth = jnp.where(good & fair, _GROWTH, growth)
    repairs = jnp.where(mends, region.repairs + 1, 0)

    # A probe with no finite value taught nothing.
    growth = jnp.where(
        region.purpose == REPAIR, jnp.where(gain == -jnp.inf, _SHRINKAGE, 1).astype(dtype), growth
    )
    growth = jnp.where(region.purpose == HELD, _SHRINKAGE_WHEN_HELD, growth)
    # The error of a fitted minimum falls with the region's width for as long as the model holds.
    # A model that shows only noise is no proof of that, so it widens the region only while repeats
    # explain all the scatter, and only up to a few scales.
    blind = fit.drowned | (fit.span < _LEAST_SPAN * fit.noise)
    widest = _BLINDEST_IN_SCALES * (task.scale if task.scale_range is None else task.scale_range[1])
    searches = jnp.mean(jnp.log(extents_of(region.frame, widest) / widest)) < 0
    searches &= fit.roughness < _BLIND_ROUGHNESS * jnp.maximum(fit.noise, fit.error)
    # With too few points for a regression, the model would explain any roughness away.
    holds = archives.holds_a_regression(dim) and fit.roughness < _TOLERABLE_ROUGHNESS * fit.noise
    widens = jnp.where(blind, searches, holds)
    learning = jnp.where(widens, _NOISY_GROWTH, jnp.asarray(_NOISY_SHRINKAGE, dtype))
    # The model needs some d points to see what a change of size has done.
    pace = min(1, _POINTS_TO_LEARN / (dim + 1))
    growth = jnp.where(region.purpose == LEARN, learning**pace, growth)
    return (
        jnp.where(fit.drowned & searches, jnp.maximum(growth, _NOISY_GROWTH**pace), growth),
        jnp.where((region.purpose == STEP) & ~fair, repairs, region.repairs),
    )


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
    bend = jnp.clip(_BENDING_RATE * (jnp.mean(logs) - logs), -_LARGEST_BEND, _LARGEST_BEND)
    bend = jnp.where(informed & jnp.isfinite(jnp.sum(logs)), bend, 0)
    return frame @ (solution.axes * jnp.exp(bend - jnp.mean(bend))[None])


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
