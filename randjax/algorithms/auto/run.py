"""One run of `Auto`: CMA-ES with mirrored samples, and its response to noise.

Row 0 of a batch is a probe, which `Auto` chooses. The other rows are pairs `z, -z`. The difference
within a pair is free of curvature, so wide samples still show the slope.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from randjax.algorithms.auto import noise_gauge
from randjax.algorithms.shared import gaussian_search as search
from randjax.compiler.control_flow import fusion_barrier, sequential_cond
from randjax.core.task import Task

# The noisiness at which a run starts to treat its values as noisy, and at which it stops.
_NOISY_ABOVE, _QUIET_BELOW = 0.2, 0.03
# The share of samples that should beat the mean: while the run advances, and once it has settled.
_ADVANCING_SUCCESS, _SETTLED_SUCCESS = 0.28, 0.1
_SUCCESS_GAIN = 0.45
# Noise widens the samples to at most this many of `scale`, and this share of the bounds' width.
_WIDEST_IN_STEPS, _WIDEST_IN_WIDTHS = 2.0, 1 / 20
# A generation under noise begins with √d batches, within these counts.
_NOISY_BATCHES = 2.0, 3.0
_MIN_NOISY_GENERATIONS = 50


class Run(NamedTuple):
    """The distribution, and what the run has found.

    Attributes:
        batches: The batches in a generation if there is no noise.
        noisiness: See `noise_gauge.noisiness`.
        noisy: Noise disturbs the ranking enough to act on it.
        spread: The recent median absolute deviation of a batch's values.
        slow_spread, least_spread: A slower average of it, and the minimum of that under noise.
        answer: The mean, or under noise an average of the means.
        averaged: The effective number of batches in that average.
        level: The estimated value of the answer.
        age: The batches so far.
    """

    gaussian: search.Gaussian
    progress: search.Progress
    batches: Float[Array, ""]
    noisiness: Float[Array, ""]
    noisy: Bool[Array, ""]
    spread: Float[Array, ""]
    slow_spread: Float[Array, ""]
    least_spread: Float[Array, ""]
    answer: Float[Array, " d"]
    averaged: Float[Array, ""]
    level: Float[Array, ""]
    age: Int[Array, ""]


class Reading(NamedTuple):
    """A batch's values, and what is known about them.

    Attributes:
        sampled: The rows drawn from the distribution.
        at_mean: Row 0 measured the distribution's mean.
        gap: How far row 0 was from an earlier value of the same point, or -1.
        distance: Under constraints, how far each row was repaired.
    """

    values: Float[Array, " b"]
    sampled: Bool[Array, " b"]
    at_mean: Bool[Array, ""]
    gap: Float[Array, ""]
    distance: Float[Array, " b"] | None = None


def begin(x: Float[Array, " d"], step_size: ArrayLike, batches: ArrayLike, task: Task) -> Run:
    """A run from the feasible point `x`."""
    gaussian = search.begin(x, step_size, batches, task, diagonal=task.dim > search.MAX_FULL_DIM)
    zero = jnp.zeros((), task.dtype)
    return Run(
        gaussian,
        search.no_progress(task),
        batches=gaussian.batches,
        noisiness=zero,
        noisy=jnp.array(False),
        spread=zero,
        slow_spread=zero,
        least_spread=zero + jnp.inf,
        answer=gaussian.mean,
        averaged=zero,
        level=zero + jnp.inf,
        age=jnp.int32(0),
    )


def inherit(x: Float[Array, " d"], frame: Float[Array, "d d"], task: Task) -> Run:
    """A run whose samples lie on the edge of the region `x + frame @ z`, with |z| ≤ 1."""
    factor = frame / task.scale[:, None]
    size = jnp.sqrt(jnp.sum(factor**2) / task.dim)
    run = begin(x, size / task.dim**0.5, 1.0, task)
    return run._replace(gaussian=run.gaussian._replace(factor=factor / size))


def frame(run: Run, task: Task) -> Float[Array, "d d"]:
    """The region on whose edge the samples lie."""
    return (run.gaussian.step_size * task.dim**0.5 * task.scale)[:, None] * run.gaussian.factor


def settled(run: Run, rows: int) -> Float[Array, ""]:
    """For how many relaxation times the run has made no visible progress under noise."""
    # Under heavy noise, improving by a constant factor takes some d² evaluations.
    return run.averaged * rows / (14.0 * max(len(run.answer), 4) ** 2)


def assess(
    run: Run, reading: Reading, gauge: noise_gauge.Gauge
) -> tuple[Run, Float[Array, ""], Bool[Array, " b"]]:
    """Measure a batch's spread and noise. Also returns its median and its outliers."""
    values = reading.values
    usable = reading.sampled & jnp.isfinite(values)
    middle = fusion_barrier(noise_gauge.median(values, usable))
    deviation = fusion_barrier(noise_gauge.median(abs(values - middle), usable))
    spread = fusion_barrier(_follow(run.spread, deviation, 0.4))
    noisiness = noise_gauge.noisiness(run.noisiness, reading.gap, values[1:])
    noisiness = jnp.where(gauge.dense, noisiness, 0)
    run = run._replace(
        noisiness=noisiness,
        noisy=jnp.where(run.noisy, noisiness > _QUIET_BELOW, noisiness > _NOISY_ABOVE),
        spread=spread,
        slow_spread=_follow(run.slow_spread, spread, 0.15),
        age=run.age + 1,
    )
    return run, middle, noise_gauge.outliers(gauge, values, middle, spread)


def learn(
    run: Run,
    draws: search.Draws,
    reading: Reading,
    flat: Bool[Array, ""],
    gauge: noise_gauge.Gauge,
    task: Task,
) -> search.Gaussian:
    """Update the distribution from the sampled rows, more cautiously the noisier they are."""
    values = jnp.where(reading.sampled, reading.values, jnp.inf)
    count = jnp.sum(reading.sampled, dtype=task.dtype)
    ranks = search.rank(jnp.where(reading.sampled, jnp.minimum(values, _largest(task)), jnp.inf))
    ranks = search.penalised(ranks, reading.distance, jnp.isfinite(values), task.dim)
    weights = fusion_barrier(search.log_weights(values, ranks, count, flat))
    caution = jnp.where(run.noisy, task.dim / 10 * run.noisiness**2, 0)
    gaussian = search.learn(
        run.gaussian, draws, weights, task, shape_rate=1 / (1 + caution), mirrored=True
    )

    # Too narrow a distribution sees only noise, and then half its samples beat the mean. So a
    # success rule holds it open, whether the noise is additive or shrinks with the value.
    calm = settled(run, len(values))
    wanted = _SETTLED_SUCCESS + (_ADVANCING_SUCCESS - _SETTLED_SUCCESS) / (1 + calm**2)
    excess = jnp.sum(values < reading.values[0], dtype=task.dtype) / jnp.maximum(count, 1) - wanted
    may_widen = run.noisy & (run.noisiness > 2 * _QUIET_BELOW)
    may_widen = sequential_cond(
        may_widen, lambda _, *given: _has_room(*given), may_widen, gaussian, task
    )
    acts = run.noisy & reading.at_mean & jnp.isfinite(reading.values[0])
    push = jnp.where(acts & (may_widen | (excess < 0)), excess, 0)
    push *= _SUCCESS_GAIN / jnp.sqrt(max(task.dim, 4) * gaussian.batches)

    affordable = task.budget.astype(task.dtype) / (len(values) * _MIN_NOISY_GENERATIONS)
    first = float(np.clip(task.dim**0.5, *_NOISY_BATCHES))
    enlarged = jnp.minimum(first * jnp.sqrt(1 + calm), affordable)
    batches = jnp.round(jnp.maximum(run.batches, jnp.where(gauge.dense, enlarged, 1)))
    return gaussian._replace(
        step_size=gaussian.step_size * jnp.exp(push),
        batches=jnp.where(gaussian.told == 0, batches, gaussian.batches),
    )


def average(run: Run, reading: Reading, middle: Float[Array, ""]) -> Run:
    """Update the answer and its level.

    Under noise, each mean is weighted by its precision, the inverse square of the spread, and by
    the square of its time. So the average keeps up with a run that converges, and is a long one
    for a run that the noise has halted.
    """
    least = jnp.where(run.noisy, jnp.minimum(run.least_spread, run.slow_spread), jnp.inf)
    continues = run.noisy & jnp.isfinite(run.least_spread) & (least > 0)
    kept = (least / run.least_spread) ** 2 * (1 - 2 / (run.age.astype(least.dtype) + 1))
    averaged = 1 + jnp.where(continues, run.averaged * kept, 0)

    surprise = jnp.clip(reading.values[0] - run.level, -6 * run.spread, 6 * run.spread)
    measured = run.level + jnp.where(reading.at_mean, surprise / averaged, 0)
    latest = jnp.where(jnp.isfinite(middle), middle, run.level)
    mean = run.gaussian.mean
    return run._replace(
        least_spread=least,
        averaged=averaged,
        answer=mean + (1 - 1 / averaged) * (run.answer - mean),
        level=jnp.where(continues & jnp.isfinite(measured), measured, latest),
    )


def _follow(before: Array, latest: Array, rate: float) -> Float[Array, ""]:
    """A running geometric mean that one wild or missing value cannot upset."""
    moved = jnp.where(before > 0, before * jnp.clip(latest / before, 0.1, 4) ** rate, latest)
    return jnp.where((latest > 0) & jnp.isfinite(moved) & jnp.isfinite(latest), moved, before)


def _largest(task: Task) -> float:
    """Stands in for a sample's `inf`, to rank it ahead of the rows that are no samples."""
    return float(jnp.finfo(task.dtype).max)


def _has_room(gaussian: search.Gaussian, task: Task) -> Bool[Array, ""]:
    """Whether the axes, in geometric mean, are short enough for widening to reveal more."""
    factor = gaussian.factor
    volume = jnp.sum(jnp.log(abs(factor))) if factor.ndim == 1 else jnp.linalg.slogdet(factor)[1]
    width = jnp.where(task.lower < task.upper, task.upper - task.lower, jnp.inf) / task.scale
    widest = jnp.minimum(_WIDEST_IN_WIDTHS * width, _WIDEST_IN_STEPS)
    return volume < jnp.sum(jnp.log(widest / gaussian.step_size))
