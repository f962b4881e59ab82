"""The global search: a run of CMA-ES, with one probe in each batch that watches the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.auto import noise_gauge
from randjax.algorithms.auto import run as runs
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared.folding import fold
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.trees import once


class Evolution(NamedTuple):
    """A run, and what all runs share.

    Attributes:
        steps: The batches of all runs so far.
        exhausted: The run can change nothing any more.
        repaired: Under constraints, the last probe as it was evaluated. A repeat must be of that.
    """

    run: runs.Run
    gauge: noise_gauge.Gauge
    steps: Int[Array, ""]
    exhausted: Bool[Array, ""]
    repaired: Float[Array, " d"] | None = None


class Memo(NamedTuple):
    """A batch's draws, and its probe in free coordinates."""

    draws: search.Draws
    probe: Float[Array, " d"]


def begin(run: runs.Run, task: Task) -> Evolution:
    """A search that has measured nothing."""
    return Evolution(
        run,
        noise_gauge.begin(run.answer),
        jnp.int32(0),
        jnp.array(False),
        task.x0 if task.constrained else None,
    )


def request(
    key: PRNGKeyArray, evolution: Evolution, rows: int, task: Task
) -> tuple[Float[Array, "b d"], Memo]:
    """The probe, and then mirrored pairs of samples."""
    gaussian = evolution.run.gaussian
    half = search.stretch(gaussian, sampling.normal(key, (1 + rows // 2, task.dim), task.dtype))
    draws = search.Draws(*(jnp.concatenate([part, -part[1:]]) for part in half))
    free = search.points(gaussian, draws, task)
    repeats, measures_mean = _purpose(evolution)
    probe = jnp.where(measures_mean, gaussian.mean, free[0])
    probe = jnp.where(repeats, evolution.gauge.point, probe)
    points = fold(jnp.concatenate([probe[None], free[1:]]), task)
    if evolution.repaired is not None:
        points = points.at[0].set(jnp.where(repeats, evolution.repaired, points[0]))
    return points, Memo(draws, probe)


def advance(
    evolution: Evolution, memo: Memo, batch: Batch, values: Float[Array, " b"], task: Task
) -> Evolution:
    """Take the values of the last request."""
    gauge = evolution.gauge
    if evolution.repaired is not None:
        # The same probe may be repaired to another point, and that is no sign of noise.
        moved = jnp.any(task.snap(batch.x[0]) != task.snap(evolution.repaired))
        gauge = gauge._replace(point=jnp.where(moved, jnp.nan, gauge.point))
    gauge, gap = noise_gauge.record(gauge, memo.probe, values[0])
    reading = runs.Reading(
        values,
        sampled=(jnp.arange(len(values)) > 0) | ~jnp.logical_or(*_purpose(evolution)),
        at_mean=jnp.all(memo.probe == evolution.run.gaussian.mean),
        gap=gap,
        distance=batch.distance,
    )
    gauge, reading = once((gauge, reading))
    run, middle, outliers = once(runs.assess(evolution.run, reading, gauge))
    reading = reading._replace(sampled=reading.sampled & ~outliers)
    flat = once(search.is_flat(jnp.where(reading.sampled, values, middle)))
    gaussian = runs.learn(run, memo.draws, reading, flat, gauge, task)
    level = jnp.where(run.noisy, run.level, middle)
    gaussian, progress, exhausted = search.review(gaussian, run.progress, level, flat, task)
    run = runs.average(run._replace(gaussian=gaussian, progress=progress), reading, middle)
    if task.unordered is not None:  # Options have no average.
        run = run._replace(answer=jnp.where(task.unordered, gaussian.mean, run.answer))
    return Evolution(
        run, gauge, evolution.steps + 1, exhausted, batch.x[0] if task.constrained else None
    )


def _purpose(evolution: Evolution) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the probe repeats the last one, or measures the mean. If neither, it is a sample."""
    steps = evolution.steps
    # Repeats go on, rarely, even without a sign of noise: rounding hides it in large values.
    watchful = (evolution.gauge.widest_gap > 0) | (steps < 32)
    repeats = (steps % 16 == 1) | (watchful & (steps % 4 == 1))
    return repeats, ~repeats & (evolution.run.noisy | (steps == 0))
