"""The global search: a run of CMA-ES, with one probe in each batch that watches the noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.auto import curvature, noise_gauge, trend
from randjax.algorithms.auto import elite as elites
from randjax.algorithms.auto import run as runs
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared.folding import fold, reflect
from randjax.compiler.control_flow import fusion_barrier, select, sequential_cond
from randjax.core.state import Batch
from randjax.core.task import Task

# Among outliers, a suggestion that wins by more than so many spreads is taken for one of them.
_BOLDEST_WIN = 8.0


class Evolution(NamedTuple):
    """A run, and what all runs share.

    Attributes:
        steps: The batches of all runs so far.
        exhausted: The run can change nothing any more.
        adviser: `None` where no quadratic is fitted.
        repaired: Under constraints, the last probe as it was evaluated. A repeat must be of that.
    """

    run: runs.Run
    gauge: noise_gauge.Gauge
    steps: Int[Array, ""]
    exhausted: Bool[Array, ""]
    elite: elites.Elite
    adviser: curvature.Adviser | None
    repaired: Float[Array, " d"] | None


class Memo(NamedTuple):
    """A batch's draws, and its points in free coordinates."""

    draws: search.Draws
    free: Float[Array, "b d"]


class _Probe(NamedTuple):
    """What row 0 of a batch is for. If for none of these, it is one more sample."""

    repeats: Bool[Array, ""]
    tests_advice: Bool[Array, ""]
    tests_elite: Bool[Array, ""]
    measures_mean: Bool[Array, ""]


def begin(run: runs.Run, rows: int, task: Task) -> Evolution:
    """A search in batches of `rows` that has measured nothing."""
    # Rounded or repaired points are not where the distribution put them.
    fits = task.is_plain and task.dim <= search.MAX_FULL_DIM
    return Evolution(
        run,
        noise_gauge.begin(run.answer),
        steps=jnp.int32(0),
        exhausted=jnp.array(False),
        elite=elites.begin(run),
        adviser=curvature.begin(rows, trend.window(task.dim), task) if fits else None,
        repaired=task.x0 if task.constrained else None,
    )


def with_run(evolution: Evolution, run: runs.Run, rows: int, task: Task) -> Evolution:
    """Another run takes the present one's place."""
    adviser = evolution.adviser and curvature.begin(rows, trend.window(task.dim), task)
    elite = elites.begin(run, evolution.elite.floor)
    return evolution._replace(run=run, exhausted=jnp.array(False), elite=elite, adviser=adviser)


def request(
    key: PRNGKeyArray, evolution: Evolution, rows: int, task: Task
) -> tuple[Float[Array, "b d"], Memo]:
    """The probe, and then mirrored pairs of samples."""
    gaussian = evolution.run.gaussian
    half = search.stretch(gaussian, sampling.normal(key, (1 + rows // 2, task.dim), task.dtype))
    draws = search.Draws(*(jnp.concatenate([part, -part[1:]]) for part in half))
    free = search.points(gaussian, draws, task)
    repeats, tests_advice, tests_elite, measures_mean = _purpose(evolution, rows)
    probe = jnp.where(measures_mean, gaussian.mean, free[0])
    if evolution.adviser is not None:
        probe = jnp.where(tests_advice, evolution.adviser.suggestion, probe)
    probe = jnp.where(tests_elite, evolution.elite.point, probe)
    probe = jnp.where(repeats, evolution.gauge.point, probe)
    free = jnp.concatenate([probe[None], free[1:]])
    points = fold(free, task)
    if evolution.repaired is not None:
        points = points.at[0].set(jnp.where(repeats, evolution.repaired, points[0]))
    return points, Memo(draws, free)


def advance(
    evolution: Evolution, memo: Memo, batch: Batch, values: Float[Array, " b"], task: Task
) -> Evolution:
    """Take the values of the last request."""
    purpose, adviser = _purpose(evolution, len(values)), evolution.adviser
    gauge, reading = fusion_barrier(_read(evolution, memo.free[0], batch, values, task))
    run, middle, outliers = fusion_barrier(runs.assess(evolution.run, reading, gauge))
    reading = reading._replace(sampled=reading.sampled & ~outliers)
    flat = fusion_barrier(search.is_flat(jnp.where(reading.sampled, values, middle)))
    gaussian = runs.learn(run, memo.draws, reading, flat, gauge, task)
    if adviser is not None:
        lowest = jnp.min(jnp.where(reading.sampled, values, jnp.inf))
        wild = gauge.sparse & (middle - values[0] > _BOLDEST_WIN * run.spread)
        gaussian, wins = fusion_barrier(
            (gaussian, purpose.tests_advice & (values[0] < lowest) & ~wild)
        )
        gaussian = select(wins, curvature.follow(gaussian, adviser), gaussian)
        # A good suggestion is expected to stand out.
        trusted = jnp.where(outliers & ~(wins & (jnp.arange(len(values)) == 0)), jnp.inf, values)
        adviser = curvature.remember(adviser, reflect(memo.free, task), trusted)
        adviser = adviser._replace(zoom=jnp.where(purpose.repeats, adviser.zoom, 0))
    level = jnp.where(run.noisy, run.level, middle)
    # Outliers can sink one batch's median, and such a record would never be beaten.
    level = jnp.where(gauge.sparse, jnp.maximum(level, run.level), level)
    gaussian, progress, exhausted = search.review(gaussian, run.progress, level, flat, task)
    if adviser is not None:
        floor = jnp.minimum(evolution.elite.floor, jnp.min(values))
        gaussian, adviser = _refit(gaussian, adviser, run, floor, len(values), task)
    run = run._replace(gaussian=gaussian, progress=progress)
    elite, run = elites.review(evolution.elite, run, purpose.tests_elite, memo.free, values)
    run = runs.average(run, reading, middle)
    if task.unordered is not None:  # Options have no average.
        run = run._replace(answer=jnp.where(task.unordered, gaussian.mean, run.answer))
    repaired = batch.x[0] if task.constrained else None
    return Evolution(run, gauge, evolution.steps + 1, exhausted, elite, adviser, repaired)


def _refit(
    gaussian: search.Gaussian,
    adviser: curvature.Adviser,
    run: runs.Run,
    floor: Float[Array, ""],
    rows: int,
    task: Task,
) -> tuple[search.Gaussian, curvature.Adviser]:
    """Fit the quadratics that are due."""
    gaussian, adviser = sequential_cond(
        adviser.wait <= 0,
        lambda both, age, task: curvature.advise(*both, rows, age, task),
        (gaussian, adviser),
        run.age,
        task,
    )
    if trend.window(task.dim):
        due = trend.is_due(run, rows)
        gaussian = sequential_cond(due, trend.follow, gaussian, adviser, floor, run.noisiness, task)
    return gaussian, adviser


def _read(
    evolution: Evolution,
    probe: Float[Array, " d"],
    batch: Batch,
    values: Float[Array, " b"],
    task: Task,
) -> tuple[noise_gauge.Gauge, runs.Reading]:
    gauge = evolution.gauge
    if evolution.repaired is not None:
        # The same probe may be repaired to another point, and that is no sign of noise.
        moved = jnp.any(task.snap(batch.x[0]) != task.snap(evolution.repaired))
        gauge = gauge._replace(point=jnp.where(moved, jnp.nan, gauge.point))
    gauge, gap = noise_gauge.record(gauge, probe, values[0])
    is_probe = jnp.any(jnp.array(_purpose(evolution, len(values))))
    return gauge, runs.Reading(
        values,
        sampled=(jnp.arange(len(values)) > 0) | ~is_probe,
        at_mean=jnp.all(probe == evolution.run.gaussian.mean),
        gap=gap,
        distance=batch.distance,
    )


def _purpose(evolution: Evolution, rows: int) -> _Probe:
    steps = evolution.steps
    # Repeats go on, rarely, even without a sign of noise: rounding hides it in large values.
    watchful = (evolution.gauge.widest_gap > 0) | (steps < 32)
    repeats = (steps % 16 == 1) | (watchful & (steps % 4 == 1))
    advice = ~repeats & (evolution.adviser is not None and evolution.adviser.zoom > 0)
    elite = ~repeats & ~advice & elites.is_due(evolution.elite, evolution.run, rows)
    mean = ~repeats & ~advice & ~elite & (evolution.run.noisy | (steps == 0))
    return _Probe(repeats, advice, elite, mean)
