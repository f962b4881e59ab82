"""What a fresh fit says about a region: its model, the noise, and where it knows least."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.trust_region import model as models
from randjax.algorithms.trust_region import warping
from randjax.algorithms.trust_region.kernel import Kernel
from randjax.algorithms.trust_region.region import Region, ValueKind
from randjax.core.task import Task

_CANDIDATES = 24
# A probe turns round if it points towards this much of a recent failure.
_BLOCKED = 0.05
# The model takes no step until it has this many points more than a plane needs.
_SPARE_POINTS = 1
# The standard deviation of the noise is at most this many of the measured errors.
_NOISE_IN_ERRORS = 2.5


class ModelFit(NamedTuple):
    """A fit. Its values are heights above the region's value, in multiples of `unit`.

    Attributes:
        variances: Better ones for the next fit.
        noise, roughness: What the model leaves unexplained, as repeats show it and beyond that.
        error: How far repeats have shown a measurement to vary.
        measured: The mean of the values at the centre itself, or NaN if it has none.
        span: By how much the model varies over the region.
        sound: The fit succeeded. If not, the model is zero.
        informed: It had enough points for a step.
        drowned: Its span is less than a measurement's error, so it shows only noise.
        probes, deviation: Where it knows least, and how unsure it is at the first of those points.
        lowest: The point with the lowest mean value, and that height.
    """

    model: models.Model
    variances: Float[Array, " 9"]
    unit: Float[Array, ""]
    noise: Float[Array, ""]
    roughness: Float[Array, ""]
    error: Float[Array, ""]
    measured: Float[Array, ""]
    span: Float[Array, ""]
    sound: Bool[Array, ""]
    informed: Bool[Array, ""]
    drowned: Bool[Array, ""]
    probes: Float[Array, "q d"]
    deviation: Float[Array, ""]
    lowest: tuple[Float[Array, " d"], Float[Array, ""]]


def fit_model(
    key: PRNGKeyArray, region: Region, kind: ValueKind, scale: Float[Array, " d"], task: Task
) -> ModelFit:
    """Fit the region's archive."""
    sample, unit = _sample(region, kind)
    for_fit, for_probes = _draws(key, region, task)
    kernel = Kernel(_directions(region.frame, scale), region.variances)
    model, variances = models.fit(sample, kernel, kind.stochastic, kind.shared, for_fit)
    sound = jnp.isfinite(jnp.sum(model.hessian) + model.amplitude)
    model = jax.tree.map(lambda part: jnp.where(sound, part, jnp.zeros_like(part)), model)
    # A misfit looks like noise to the model, but not to repeats of one point.
    noise = jnp.minimum(model.noise, _NOISE_IN_ERRORS * kind.error / unit)
    span = jnp.linalg.norm(model.gradient) + jnp.linalg.norm(model.hessian) / (2 * task.dim**0.5)
    informed = jnp.sum(sample.known) > jnp.sum(task.lower < task.upper) + _SPARE_POINTS
    probes, deviation = _least_known(for_probes, region, model, task)
    row, height = warping.lowest(sample.z, sample.y, sample.known)
    return ModelFit(
        model,
        variances,
        unit,
        noise,
        roughness=jnp.sqrt(model.roughness**2 + model.noise**2 - noise**2),
        error=kind.error / unit,
        measured=jnp.mean(sample.y, where=sample.known & jnp.all(sample.z == 0, axis=1)),
        span=span,
        sound=sound,
        informed=informed,
        drowned=informed & (unit * span < kind.error),
        probes=probes,
        deviation=deviation,
        lowest=(region.archive.points[row], height),
    )


def _sample(region: Region, kind: ValueKind) -> tuple[models.Sample, Float[Array, ""]]:
    """The archive in the region's coordinates, with values in a unit that suits the near ones."""
    archive, info = region.archive, jnp.finfo(region.value.dtype)
    z = (archive.points - region.centre[None]) @ region.inverse.T
    squares, y = jnp.sum(z**2, axis=1), archive.values - region.value
    known = jnp.isfinite(y) & (squares < float(info.eps) ** -0.33)
    nearness = jnp.where(known & (y != 0), jnp.minimum(squares, 1 / squares), 0)
    logs = jnp.where(nearness > 0, jnp.log(abs(y) / (1 + squares)), 0)
    unit = jnp.exp(nearness @ logs / (jnp.sum(nearness) + float(info.tiny)))
    y = jnp.where(known, jnp.clip(y / unit, -1e8, 1e8), 0)
    weight = jnp.minimum(archive.repeats / kind.repeats, 1)
    return models.Sample(jnp.where(known[:, None], z, 0), y, weight, known), unit


def _directions(frame: Float[Array, "d d"], scale: Float[Array, " d"]) -> Float[Array, "d d"]:
    """For each coordinate, the unit z that moves it most."""
    rows = frame / scale[:, None]
    return rows / jnp.linalg.norm(rows, axis=1, keepdims=True)


def _draws(key: PRNGKeyArray, region: Region, task: Task) -> tuple[Array, Array]:
    """Normal columns for the fit, and normal rows for candidate probes."""
    rows, fit = len(region.asked), len(region.archive.values) * models.DRAWS
    candidates = rows * max(_CANDIDATES // rows, 4)
    normals = sampling.normal(key, (fit + candidates * task.dim,), task.dtype)
    return normals[:fit].reshape(-1, models.DRAWS), normals[fit:].reshape(-1, task.dim)


def _least_known(
    z: Float[Array, "k d"], region: Region, model: models.Model, task: Task
) -> tuple[Float[Array, "q d"], Float[Array, ""]]:
    """The least certain of each group of random points on the region's edge, the worst first."""
    rows = len(region.asked)
    z /= jnp.linalg.norm(z, axis=1, keepdims=True)
    # The model never gets surer where values fail, so it would ask there again and again.
    blocked = region.inverse @ region.blocked
    z = jnp.where((z @ blocked > _BLOCKED)[:, None], -z, z)
    points = task.snap(task.clip(region.centre[None] + z @ region.frame.T))
    deviations = model.deviation((points - region.centre[None]) @ region.inverse.T)
    deviations = deviations.reshape(rows, -1)
    chosen = jnp.arange(rows) * deviations.shape[1] + jnp.argmax(deviations, axis=1)
    worst = jnp.argmax(jnp.max(deviations, axis=1))
    return points[jnp.roll(chosen, -worst)], jnp.max(deviations)
