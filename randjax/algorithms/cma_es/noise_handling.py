"""How a run of CMA-ES watches for noise, and responds to it.

Row 0 of a batch is a probe, which repeats the last probe or measures the mean. The other rows are
pairs `z, -z`. The difference within a pair is free of curvature, so wide samples still show the
slope, and the responses to noise all keep the samples wide and average over many of them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.cma_es import gaussian as gaussians
from randjax.algorithms.cma_es import regression
from randjax.algorithms.cma_es.gaussian import Gaussian
from randjax.algorithms.shared.folding import fold, reflect
from randjax.algorithms.shared.ranks import median, rank
from randjax.checks.fields import Number
from randjax.compiler.control_flow import fusion_barrier, sequential_cond
from randjax.core.noise import NoiseEstimate
from randjax.core.state import Batch
from randjax.core.task import Task

# The noisiness at which a run starts to treat its values as noisy, and at which it stops.
_NOISY_ABOVE, _QUIET_BELOW = 0.2, 0.03
# The weight of the latest batch in the noisiness and in the spread.
_RATE = 0.15
# The success rate that a run aims at once noise hides its progress, and the rule's gain.
_SETTLED_SUCCESS, _SUCCESS_GAIN = 0.1, 0.45
# Noise widens the samples to at most this many of `scale`, and this share of a width or a period.
_WIDEST_IN_STEPS, _WIDEST_IN_WIDTHS = 2.0, 1 / 20
# A generation under noise has √d batches within these counts, if the budget buys enough of them.
_NOISY_BATCHES, _MIN_NOISY_GENERATIONS = (2.0, 3.0), 50
# The fences for outliers, in spreads. Honest values have the longer tail upwards.
_LOW_FENCE, _HIGH_FENCE = 4.0, 8.0
# A value this many times farther out than any two repeats have been apart is not noise.
_PLAUSIBLE_GAPS = 30.0


class Handling(NamedTuple):
    """What a run knows of its noise. Points are in the free coordinates of `fold`.

    Attributes:
        probe, probe_value: The latest probe. Under constraints, `evaluated` is its repaired form.
        noisiness: 0 if the noise is negligible beside the spread of a batch, 1 if it is all of it.
        noisy: Noise disturbs the ranking enough to act on it.
        spread: The recent median absolute deviation of a batch's values.
        slow_spread, least_spread: A slower average of it, and the minimum of that under noise.
        least_batches: The batches in a generation if there is no noise.
        answer: The mean, or under noise an average of the means, with its estimated `value`.
        batches_averaged: The effective number of batches in that average.
        age: The batches so far.
        window: The latest samples, or `None` where no regression is fitted.
    """

    noise: NoiseEstimate
    probe: Float[Array, " d"]
    probe_value: Float[Array, ""]
    evaluated: Float[Array, " d"] | None
    noisiness: Float[Array, ""]
    noisy: Bool[Array, ""]
    spread: Float[Array, ""]
    slow_spread: Float[Array, ""]
    least_spread: Float[Array, ""]
    least_batches: Float[Array, ""]
    answer: Float[Array, " d"]
    value: Float[Array, ""]
    batches_averaged: Float[Array, ""]
    age: Int[Array, ""]
    window: regression.Window | None


class Memo(NamedTuple):
    """A batch's draws, and its points in free coordinates."""

    draws: gaussians.Draws
    free: Float[Array, "b d"]


def begin(gaussian: Gaussian, task: Task, *, fits: bool) -> Handling:
    """The handling for a run that has measured nothing."""
    zero = jnp.zeros((), task.dtype)
    return Handling(
        noise=task.noise or NoiseEstimate.unknown(task.dtype),
        probe=gaussian.mean,
        probe_value=zero + jnp.inf,
        evaluated=task.x0 if task.constrained else None,
        noisiness=zero,
        noisy=jnp.array(False),
        spread=zero,
        slow_spread=zero,
        least_spread=zero + jnp.inf,
        least_batches=gaussian.batches,
        answer=gaussian.mean,
        value=zero + jnp.inf,
        batches_averaged=zero,
        age=jnp.int32(0),
        window=regression.begin(gaussian, task) if fits else None,
    )


def sample(
    key: PRNGKeyArray, gaussian: Gaussian, handling: Handling, rows: int, task: Task
) -> tuple[Float[Array, "b d"], Memo]:
    """The probe, and then mirrored pairs. With nothing to probe, row 0 is one more sample."""
    half = gaussians.stretch(gaussian, sampling.normal(key, (1 + rows // 2, task.dim), task.dtype))
    draws = gaussians.Draws(*(jnp.concatenate([part, -part[1:]]) for part in half))
    free = gaussians.points(gaussian, draws, task)
    repeats, measures_mean = _purpose(handling)
    probe = jnp.where(repeats, handling.probe, jnp.where(measures_mean, gaussian.mean, free[0]))
    free = jnp.concatenate([probe[None], free[1:]])
    points = fold(free, task)
    if handling.evaluated is not None:
        points = points.at[0].set(jnp.where(repeats, handling.evaluated, points[0]))
    return points, Memo(draws, free)


def learn(
    gaussian: Gaussian,
    handling: Handling,
    batch: Batch,
    values: Float[Array, " b"],
    success_rate: Number,
    task: Task,
) -> tuple[Gaussian, Handling, Float[Array, ""], Bool[Array, ""]]:
    """The next distribution and handling, the batch's typical value, and whether all were equal."""
    repeats, measures_mean = _purpose(handling)
    sampled = (jnp.arange(len(values)) > 0) | ~(repeats | measures_mean)
    at_mean = jnp.all(batch.memo.free[0] == gaussian.mean) & jnp.isfinite(values[0])
    handling = _with_probe(handling, repeats, batch, values, task)
    handling, middle, outliers = fusion_barrier(_with_spread(handling, values, sampled))
    sampled &= ~outliers
    flat = fusion_barrier(gaussians.is_flat(jnp.where(sampled, values, middle)))

    # A sample with no finite value still ranks ahead of the rows that are no samples.
    largest = float(jnp.finfo(task.dtype).max)
    ranks = rank(jnp.where(sampled, jnp.minimum(values, largest), jnp.inf))
    samples, count = jnp.where(sampled, values, jnp.inf), jnp.sum(sampled, dtype=task.dtype)
    ranks = gaussians.penalised(ranks, batch.distance, jnp.isfinite(samples), task.dim)
    weights = fusion_barrier(gaussians.log_weights(samples, ranks, count, flat))
    shape_rate = 1 / (1 + jnp.where(handling.noisy, task.dim / 10 * handling.noisiness**2, 0))
    gaussian = gaussians.learn(
        gaussian, batch.memo.draws, weights, task, shape_rate=shape_rate, mirrored=True
    )
    successes = jnp.sum(samples < values[0], dtype=task.dtype) / jnp.maximum(count, 1)
    gaussian = _steered(gaussian, handling, successes, at_mean, success_rate, len(values), task)
    if handling.window is not None:
        trusted = jnp.where(outliers, jnp.inf, values)
        window = regression.remember(handling.window, reflect(batch.memo.free, task), trusted)
        due = handling.noisy & regression.is_due(handling.age, len(values), task.dim)
        gaussian = sequential_cond(
            due, regression.follow, gaussian, window, handling.noisiness, task
        )
        handling = handling._replace(window=window)

    typical = jnp.where(handling.noisy, handling.value, middle)
    # Outliers can sink one batch's median, and such a record would never be beaten.
    typical = jnp.where(handling.noise.outliers, jnp.maximum(typical, handling.value), typical)
    return gaussian, _with_value(handling, middle, values[0], at_mean), typical, flat


def averaged(handling: Handling, gaussian: Gaussian, task: Task) -> Handling:
    """Add the distribution's mean to the answer."""
    answer = gaussian.mean + (1 - 1 / handling.batches_averaged) * (handling.answer - gaussian.mean)
    if task.unordered is not None:  # Options have no average.
        answer = jnp.where(task.unordered, gaussian.mean, answer)
    return handling._replace(answer=answer)


def _purpose(handling: Handling) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the next probe repeats the last one, and whether it measures the mean."""
    age = handling.age
    # Repeats go on, rarely, even without a sign of noise: rounding hides it in large values.
    watchful = ~handling.noise.exact | (age < 32)
    repeats = (age % 16 == 1) | (watchful & (age % 4 == 1))
    return repeats, ~repeats & (handling.noisy | (age == 0))


def _with_probe(
    handling: Handling, repeats: Bool[Array, ""], batch: Batch, values: Array, task: Task
) -> Handling:
    """Note the probe. The noisiness is twice the share of pairs that are closer than a repeat."""
    if handling.evaluated is not None:
        # The same probe may be repaired to another point, and that is no sign of noise.
        repeats &= jnp.all(task.snap(batch.x[0]) == task.snap(handling.evaluated))
    earlier = jnp.where(repeats, handling.probe_value, jnp.inf)
    noise, gap = handling.noise.with_repeat(values[0], earlier), abs(values[0] - earlier)
    pairs = np.tri(len(values) - 1, k=-1, dtype=bool)
    closer = jnp.sum(pairs & (abs(values[1:, None] - values[None, 1:]) < gap), dtype=task.dtype)
    latest = jnp.minimum(2 * closer / int(pairs.sum()), 1.5)
    noisiness = handling.noisiness + jnp.where(gap < jnp.inf, _RATE, 0) * (
        latest - handling.noisiness
    )
    noisiness = jnp.where(noise.stochastic, noisiness, 0)
    return handling._replace(
        noise=noise,
        probe=batch.memo.free[0],
        probe_value=values[0],
        evaluated=batch.x[0] if task.constrained else None,
        noisiness=noisiness,
        noisy=noisiness > jnp.where(handling.noisy, _QUIET_BELOW, _NOISY_ABOVE),
        age=handling.age + 1,
    )


def _with_spread(
    handling: Handling, values: Float[Array, " b"], sampled: Bool[Array, " b"]
) -> tuple[Handling, Float[Array, ""], Bool[Array, " b"]]:
    """Note the spread of a batch. Also returns its median, and which values are outliers."""
    usable, noise = sampled & jnp.isfinite(values), handling.noise
    middle = fusion_barrier(median(values, usable))
    deviation = fusion_barrier(median(abs(values - middle), usable))
    spread = fusion_barrier(_geometric_average(handling.spread, deviation, 0.4))
    excess = values - middle
    far = (excess < -_LOW_FENCE * spread) | (excess > _HIGH_FENCE * spread)
    outliers = noise.outliers & (spread > 0) & far
    outliers &= abs(excess) < _PLAUSIBLE_GAPS * noise.widest_gap
    slow_spread = _geometric_average(handling.slow_spread, spread, _RATE)
    return handling._replace(spread=spread, slow_spread=slow_spread), middle, outliers


def _steered(
    gaussian: Gaussian,
    handling: Handling,
    successes: Float[Array, ""],
    at_mean: Bool[Array, ""],
    success_rate: Number,
    rows: int,
    task: Task,
) -> Gaussian:
    """Under noise, hold the distribution open by a success rule, and enlarge its generations.

    The rule uses only ranks, so it serves additive noise and noise that shrinks with the value.
    """
    # Under heavy noise, a gain by a constant factor takes some d² evaluations. This counts how
    # many such periods have passed with no visible progress.
    settled = handling.batches_averaged * rows / (14.0 * max(task.dim, 4) ** 2)
    wanted = _SETTLED_SUCCESS + (success_rate - _SETTLED_SUCCESS) / (1 + settled**2)
    excess = successes - wanted
    widens = handling.noisy & (handling.noisiness > 2 * _QUIET_BELOW)
    widens = sequential_cond(widens, lambda _, *given: _has_room(*given), widens, gaussian, task)
    push = jnp.where(handling.noisy & at_mean & (widens | (excess < 0)), excess, 0)
    push *= _SUCCESS_GAIN / jnp.sqrt(max(task.dim, 4) * gaussian.batches)

    affordable = task.budget.astype(task.dtype) / (rows * _MIN_NOISY_GENERATIONS)
    enlarged = float(np.clip(task.dim**0.5, *_NOISY_BATCHES)) * jnp.sqrt(1 + settled)
    enlarged = jnp.where(handling.noise.stochastic, jnp.minimum(enlarged, affordable), 1)
    batches = jnp.round(jnp.maximum(handling.least_batches, enlarged))
    return gaussian._replace(
        step_size=gaussian.step_size * jnp.exp(push),
        batches=jnp.where(gaussian.told == 0, batches, gaussian.batches),
    )


def _with_value(
    handling: Handling, middle: Float[Array, ""], probed: Float[Array, ""], at_mean: Array
) -> Handling:
    """Update the length of the answer's average, and its value.

    Under noise, each mean is weighted by its precision, the inverse square of the spread, and by
    the square of its time. So the average keeps up with a run that converges, and is a long one
    for a run that the noise has halted.
    """
    least = jnp.minimum(handling.least_spread, handling.slow_spread)
    least = jnp.where(handling.noisy, least, jnp.inf)
    continues = handling.noisy & jnp.isfinite(handling.least_spread) & (least > 0)
    kept = (least / handling.least_spread) ** 2 * (1 - 2 / (handling.age.astype(least.dtype) + 1))
    count = 1 + jnp.where(continues, handling.batches_averaged * kept, 0)
    surprise = jnp.clip(probed - handling.value, -6 * handling.spread, 6 * handling.spread)
    measured = handling.value + jnp.where(at_mean, surprise / count, 0)
    latest = jnp.where(jnp.isfinite(middle), middle, handling.value)
    value = jnp.where(continues & jnp.isfinite(measured), measured, latest)
    return handling._replace(least_spread=least, batches_averaged=count, value=value)


def _geometric_average(before: Array, latest: Array, rate: float) -> Float[Array, ""]:
    """A running geometric mean that one wild or missing value cannot upset."""
    moved = jnp.where(before > 0, before * jnp.clip(latest / before, 0.1, 4) ** rate, latest)
    return jnp.where((latest > 0) & jnp.isfinite(moved) & jnp.isfinite(latest), moved, before)


def _has_room(gaussian: Gaussian, task: Task) -> Bool[Array, ""]:
    """Whether the axes, in geometric mean, are short enough for widening to reveal more."""
    factor = gaussian.factor
    volume = jnp.sum(jnp.log(abs(factor))) if factor.ndim == 1 else jnp.linalg.slogdet(factor)[1]
    width = jnp.where(task.lower < task.upper, task.upper - task.lower, jnp.inf)
    width = width if task.period is None else jnp.minimum(width, task.period)
    scale = task.scale if task.scale_range is None else task.scale_range[1]
    widest = jnp.minimum(_WIDEST_IN_WIDTHS * width, _WIDEST_IN_STEPS * scale) / task.scale
    return volume < jnp.sum(jnp.log(widest / gaussian.step_size))
