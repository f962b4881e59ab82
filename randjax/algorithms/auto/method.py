"""The default method: it measures the noise as it goes, and spends its budget to suit."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.auto import noise_gauge, quadratic_finish, quadratic_model
from randjax.algorithms.auto import run as auto_run
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared.folding import fold, reflect
from randjax.algorithms.shared.wrapping import when
from randjax.core.algorithm import Algorithm
from randjax.core.fields import Number, number
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import once, select

# A run is given up when its level is this many spreads above the best run's.
_HOPELESS_SPREADS = 10
# Under noise: the share of the budget within which a halted run is set aside for a new one, and
# the share after which the best run gets all the rest.
_EXPLORING_SHARE, _DECIDING_SHARE = 1 / 3, 1 / 2
# A restart's population leaves it this many generations, times √d.
_GENERATIONS_TO_CONVERGE = 27
# As in Hansen's BIPOP, restarts alternate: a large population sees through ripples to the trend,
# and a small, narrow one finds a basin that no trend points to. These scale the first step size.
_GLOBAL_RESTART_ZOOM, _LOCAL_RESTART_ZOOM = 0.5, 0.1


class _Model(NamedTuple):
    """The run's latest evaluations, whether a quadratic last fitted them, and the finish."""

    archive: quadratic_model.Archive
    fits: Bool[Array, ""]
    finish: quadratic_finish.Finish


class AutoState(NamedTuple):
    """The current run, the best earlier one, and what the runs share.

    Attributes:
        model: `None` in too many dimensions for one.
        suggestion, zoom: The model's point for the next probe; see `quadratic_model.Advice`.
        start_value: The higher of the first two values of `x0`.
        lowest_sample: The lowest value of any other point.
    """

    run: auto_run.Run
    kept: auto_run.Run
    gauge: noise_gauge.Gauge
    model: _Model | None
    suggestion: Float[Array, " d"]
    zoom: Float[Array, ""]
    start_value: Float[Array, ""]
    lowest_sample: Float[Array, ""]
    steps: Int[Array, ""]
    restarts: Int[Array, ""]

    @property
    def finishing(self) -> Bool[Array, ""]:
        """The run is paused, and the batches belong to the quadratic finish."""
        return jnp.array(False) if self.model is None else self.model.finish.active


class _Probe(NamedTuple):
    """What row 0 of a batch is for. If for none of these, it is one more sample."""

    repeats: Bool[Array, ""]
    tests_model: Bool[Array, ""]
    measures_mean: Bool[Array, ""]


class Auto(Algorithm):
    """The default: an evolution strategy that measures the noise and adapts to it.

    It is CMA-ES with mirrored samples and restarts. One point of each batch is a probe, and
    repeated probes tell what kind of noise there is:

    - Occasional outliers are left out of the ranking.
    - Noise throughout enlarges the population and slows the learning of the shape. A success
      rule keeps the samples wide enough to see past the noise, and the answer is an average of
      the means.
    - Whenever a quadratic explains the latest values, it shapes the distribution and proposes
      its minimum. If under noise it explains even wide samples, their fit gives the answer.

    The answer is that of the best run, never a single lucky draw.

    Args:
        step_size: The first standard deviation, in units of `scale`. By default 1, and `7 / √d`
            in more than 49 dimensions.
    """

    step_size: Number | None = number(None, above=0)

    traits: ClassVar[Traits] = Traits(global_search=True, handles_noise=True)

    def start(self, key: PRNGKeyArray, task: Task) -> AutoState:
        run = self._new_run(task.x0, 1.0, 1.0, task)
        model = None
        if task.dim <= search.MAX_FULL_DIM:
            archive = quadratic_model.begin(task, auto_run.batch_size(task.dim))
            model = _Model(archive, jnp.array(True), quadratic_finish.untried(run.gaussian))
        return AutoState(
            run=run,
            kept=run,
            gauge=noise_gauge.begin(run.answer),
            model=model,
            suggestion=run.answer,
            zoom=jnp.array(0.0),
            start_value=jnp.array(-jnp.inf),
            lowest_sample=jnp.array(jnp.inf),
            steps=jnp.int32(0),
            restarts=jnp.int32(0),
        )

    def propose(self, key: PRNGKeyArray, state: AutoState, task: Task) -> Batch:
        gaussian, pairs = state.run.gaussian, auto_run.batch_size(task.dim) // 2
        if state.model is not None:
            gaussian = select(state.finishing, state.model.finish.gaussian, gaussian)
        half = search.stretch(gaussian, sampling.normal(key, (1 + pairs, task.dim), task.dtype))
        draws = search.Draws(*(jnp.concatenate([rows, -rows[1:]]) for rows in half))
        free = search.points(gaussian, draws, task)

        probe = _next_probe(state)
        first = jnp.where(probe.measures_mean, gaussian.mean, free[0])
        first = jnp.where(probe.tests_model, state.suggestion, first)
        first = jnp.where(probe.repeats, state.gauge.point, first)
        free = once(jnp.concatenate([first[None], free[1:]]))
        return Batch(fold(free, task), memo=(draws, free))

    def update(
        self, state: AutoState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> AutoState:
        (draws, free), probe, values = once((batch.memo, _next_probe(state), values))
        gauge, gap = noise_gauge.record(state.gauge, free[0], values[0])
        is_probe = probe.repeats | probe.tests_model | probe.measures_mean
        reading = auto_run.Reading(
            values,
            sampled=(jnp.arange(len(values)) > 0) | ~is_probe,
            at_mean=jnp.all(free[0] == state.run.gaussian.mean),
            gap=gap,
        )
        start_value = jnp.where(state.steps < 2, values[0], -jnp.inf)
        others = values.at[0].set(jnp.where(state.steps < 2, jnp.inf, values[0]))
        state = state._replace(
            gauge=gauge,
            start_value=jnp.maximum(state.start_value, start_value),
            lowest_sample=jnp.minimum(state.lowest_sample, jnp.min(others)),
        )
        state, reading = once((state, reading))
        finishing, next_step = state.finishing, state.steps + 1

        run, exhausted, trusted = _advance(state, draws, reading, probe, task)
        state = state._replace(run=select(finishing, state.run, run))
        if state.model is not None:
            # The search is modelled in its free coordinates, the finish in the true ones.
            points = jnp.where(finishing, batch.x, reflect(free, task))
            state = _consult_model(state, state.model, points, trusted, gap, task)
        state = state._replace(steps=next_step)
        start = search.scatter(draws.normals[1], task)
        return self._restart_if_due(state, exhausted, start, task)

    def estimate(self, state: AutoState, task: Task) -> tuple[Array, Array]:
        best = select(state.run.level < state.kept.level, state.run, state.kept)
        answer = fold(best.answer, task), best.level
        if state.model is not None:
            finish = state.model.finish
            leads = finish.active & (finish.age > 0)
            answer = select(leads, (finish.gaussian.mean, finish.level), answer)
        # On a small budget, a good start may be better than anything that the search has tried.
        unbeaten = (state.start_value < state.lowest_sample) & ~state.finishing
        return select(unbeaten, (task.x0, state.start_value), answer)

    def _new_run(
        self, x: Float[Array, " d"], zoom: Number, batches: Number, task: Task
    ) -> auto_run.Run:
        step_size = search.default_step_size(task.dim) if self.step_size is None else self.step_size
        return auto_run.begin(x, zoom * step_size, batches, task)

    def _restart_if_due(
        self, state: AutoState, exhausted: Bool[Array, ""], x: Float[Array, " d"], task: Task
    ) -> AutoState:
        """End a run that is finished or hopeless, and start one at `x` or resume the best."""
        run, kept = state.run, state.kept
        planned = task.budget.astype(task.dtype) / auto_run.batch_size(task.dim)
        spent = state.steps.astype(task.dtype) / planned
        exploring = spent < _EXPLORING_SHARE
        spread = jnp.maximum(run.spread, run.slow_spread)
        hopeless = (run.age > 10) & (spread > 0)
        hopeless &= run.level - kept.level > _HOPELESS_SPREADS * spread
        stalled = run.progress.stalled.astype(task.dtype) > (50 + 3 * task.dim) * run.batches
        stalled &= ~run.noisy | (exploring & (auto_run.settled(run, task) > 1))
        ended = exhausted | hopeless | stalled

        # Only a run that noise has halted gains from going on.
        resumes = kept.noisy & (kept.level < run.level)
        resumes &= (ended & ~exploring) | (spent > _DECIDING_SHARE)
        ended, resumes = once((ended & ~state.finishing, resumes & ~state.finishing))
        room = (1 - spent) * planned / (_GENERATIONS_TO_CONVERGE * task.dim**0.5)
        doubled = jnp.exp2(jnp.minimum(state.restarts + 1, 20).astype(task.dtype))
        batches = jnp.where(state.restarts % 2 == 1, 1, jnp.round(jnp.clip(room, 1, doubled)))
        zoom = jnp.where(batches > 1, _GLOBAL_RESTART_ZOOM, _LOCAL_RESTART_ZOOM)
        fresh = self._new_run(x, zoom, batches, task)
        retired = run._replace(noisy=run.noisy & ~exhausted)
        changes = ended | resumes
        model = state.model
        if model is not None:
            empty = quadratic_model.forget(model.archive)
            model = model._replace(archive=select(changes, empty, model.archive))
        best = select(ended & (run.level < kept.level), retired, kept)
        return state._replace(
            run=select(resumes, kept, select(ended, fresh, run)),
            kept=best._replace(level=jnp.where(resumes, jnp.inf, best.level)),
            model=model,
            zoom=jnp.where(changes, 0, state.zoom),
            restarts=state.restarts + (ended & ~resumes).astype(jnp.int32),
        )


def _next_probe(state: AutoState) -> _Probe:
    # Repeats go on, rarely, even without a sign of noise: rounding hides it in large values.
    watchful = (state.gauge.widest_gap > 0) | (state.steps < 32)
    repeats = (state.steps % 16 == 1) | (watchful & (state.steps % 4 == 1)) | state.finishing
    tests_model = ~repeats & (state.zoom > 0)
    measures_mean = ~repeats & ~tests_model & (state.run.noisy | (state.steps == 0))
    return _Probe(repeats, tests_model, measures_mean)


def _advance(
    state: AutoState, draws: search.Draws, reading: auto_run.Reading, probe: _Probe, task: Task
) -> tuple[auto_run.Run, Bool[Array, ""], Float[Array, " b"]]:
    """The run after a batch, whether it is exhausted, and the values with `inf` for outliers."""
    values = reading.values
    run, middle, outliers = once(auto_run.assess(state.run, reading, state.gauge))
    reading = reading._replace(sampled=reading.sampled & ~outliers)
    flat = once(search.is_flat(jnp.where(reading.sampled, values, middle)))
    gaussian = auto_run.learn(run, draws, reading, flat, state.gauge, task)

    wins = probe.tests_model & (values[0] < jnp.min(jnp.where(reading.sampled, values, jnp.inf)))
    gaussian, wins = once((gaussian, wins))
    jumped = gaussian._replace(
        mean=state.suggestion,
        step_size=gaussian.step_size * state.zoom,
        shift=jnp.zeros_like(gaussian.shift),
    )
    level = jnp.where(run.noisy, run.level, middle)
    gaussian, progress, exhausted = search.review(
        select(wins, jumped, gaussian), run.progress, level, flat, task
    )
    run = auto_run.average(run._replace(gaussian=gaussian, progress=progress), reading, middle)
    # The model's point is expected to stand out.
    rejected = outliers & ~(wins & (jnp.arange(len(values)) == 0))
    return once(run), exhausted, jnp.where(rejected, jnp.inf, values)


def _consult_model(
    state: AutoState,
    model: _Model,
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
    gap: Float[Array, ""],
    task: Task,
) -> AutoState:
    """Archive a batch and, whenever enough of the archive is new, take the model's advice."""
    run, finishing, size = state.run, state.finishing, len(values)
    archive = quadratic_model.remember(model.archive, points, values)
    finish = select(finishing, quadratic_finish.observe(model.finish, values[0], gap), model.finish)
    depth = len(archive.values) // size
    period = max(round(quadratic_model.count_terms(task.dim) / (3 * size)), 1)
    # A model that failed is tried less often, except while the archive first fills.
    eager = jnp.where(finishing, True, model.fits | (run.age <= depth + 8))
    due = (state.steps % (4 * period) == 0) | (eager & (state.steps % period == 0))
    due &= ~finishing | (finish.age >= finish.widened + depth)
    due, frame = once((due, select(finishing, finish.gaussian, run.gaussian)))
    advice = when(
        due,
        lambda _: quadratic_model.advise(frame, archive, task),
        quadratic_model.no_advice(frame),
    )
    finish = select(finishing & due, quadratic_finish.absorb(finish, advice, task), finish)

    planned = task.budget // size
    halted = (run.averaged > 2 * depth) | (run.noisy & (4 * state.steps > planned))
    has_minimum = (advice.zoom > 0) & (advice.zoom < 1)
    halted |= has_minimum & state.gauge.dense & (advice.residual < 3 * state.gauge.variance)
    halted &= run.level < state.kept.level
    begins = once(halted & (finish.age == 0) & (state.steps + 2 * depth < planned))
    centre = jnp.where(has_minimum, advice.point, run.answer)
    wide = quadratic_finish.begin(run.gaussian, fold(centre, task), advice, task)
    finish = select(begins, wide, finish)
    gauge = select(
        begins, state.gauge._replace(point=centre, value=values[0] + jnp.inf), state.gauge
    )
    archive = select(finishing & ~finish.active, quadratic_model.forget(archive), archive)

    # A suggestion that had to yield its place to a repeat gets the next one.
    waits = ~due & _next_probe(state).repeats
    factor = jnp.where(finishing, run.gaussian.factor, advice.factor)
    return state._replace(
        run=run._replace(gaussian=run.gaussian._replace(factor=factor)),
        gauge=gauge,
        model=_Model(archive, jnp.where(due, advice.zoom > 0, model.fits), finish),
        suggestion=jnp.where(waits, state.suggestion, advice.point),
        zoom=jnp.where(finishing, 0, jnp.where(waits, state.zoom, advice.zoom)),
    )
