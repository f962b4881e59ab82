"""Which search gets the next evaluations.

The model-based search goes first. When a search has converged, is hopeless or is halted by noise,
the best so far is kept and another begins: the model's or an evolution, by their shares of the
budget. Under noise, the kept one gets the end of the budget to average over.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.auto import evolution as evolutions
from randjax.algorithms.auto import noise_gauge
from randjax.algorithms.auto import run as runs
from randjax.algorithms.auto.evolution import Evolution
from randjax.algorithms.shared import discrete_search, scale_search
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.shared.opening import Opening
from randjax.algorithms.shared.wrapping import horizon
from randjax.algorithms.trust_region import local as locals_
from randjax.algorithms.trust_region import noise as noises
from randjax.core.task import Task
from randjax.core.trees import select

# A batch goes to the model, to a fresh measurement of the model's answer, or to the evolution.
MODELLING, APPRAISING, EVOLVING = range(3)
# A search is given up when its level is this many of its own spreads above the kept one's.
_HOPELESS_SPREADS = 10
# In evaluations for each dimension: what a model-based search may spend if an evolution could take
# over, the least with which an evolution pays, and the least that is kept for the end under noise.
_LONGEST_MODELLING, _SHORTEST_EVOLUTION, _SHORTEST_FINISH = 150, 100, 200
_FINISHING_SHARE = 0.4
# Noise has halted the model when it hid the gains of so many points for each dimension.
_HALTED_POINTS, _HALTED_STREAMS = 5, 8
# The model's share of the budget is this over d: few dimensions hold few basins to try.
_MODEL_SHARE = 1.0
# A restart's population leaves it this many generations, times √d.
_GENERATIONS_TO_CONVERGE = 27
# As in Hansen's BIPOP, evolutions alternate: a large population sees through ripples to the trend,
# and a small, narrow one finds a basin that no trend points to. These scale the first step size.
_GLOBAL_ZOOM, _LOCAL_ZOOM = 0.5, 0.1
_NARROWEST_HOP = 0.03
_UNEVEN = 1.0
_BACK = 1.0
_LONGEST_SPARSE = 15
_NARROW = 3e-3
_FIRST_LOOK = 1.5
_HALTED_GENERATIONS = 50
_SETTLED = 1.0
_ALTERNATE = 1.0


class AutoState(NamedTuple):
    """Both searches, and the best run that has ended.

    Attributes:
        local: `None` in too many dimensions for a model. Then the `opening` finds the scale.
        kept: It is `noisy` if it could go on.
        scale: That of the evolutions.
        finishing: The present search continues the one that was kept.
        modelled: The evaluations spent on the model, of all that are `spent`.
        evolutions: Those that have begun afresh.
    """

    local: locals_.Local | None
    evolution: Evolution
    kept: runs.Run
    stage: Int[Array, ""]
    scale: Float[Array, " d"]
    finishing: Bool[Array, ""]
    spent: Float[Array, ""]
    modelled: Float[Array, ""]
    evolutions: Int[Array, ""]
    restarts: Int[Array, ""]
    opening: Opening | None = None

    @property
    def step_size(self) -> Float[Array, " d"]:
        """How far the present search reaches along each coordinate."""
        deviations = self.evolution.run.gaussian.step_size * self.scale
        if self.local is None:
            return deviations
        return jnp.where(self.stage == EVOLVING, deviations, self.local.extents)


def answer(state: AutoState, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The kept run's answer, unless the present search has beaten it."""
    run, kept, task = state.evolution.run, state.kept, task.replace(scale=state.scale)
    evolving = state.stage == EVOLVING
    best = select(evolving & (run.level + _doubt(state) < kept.level), run, kept)
    found = fold(best.answer, task), best.level
    if state.local is None:
        return found
    region = state.local.region
    leads = ~evolving & (region.level + _doubt(state) < kept.level)
    return select(leads, (region.centre, region.level), found)


def is_due(state: AutoState, rows: int, task: Task) -> Bool[Array, ""]:
    """Whether the present search should make way."""
    run, kept, left = state.evolution.run, state.kept, _left(state, task)
    late = left < _reserve(state, task)
    spread = jnp.maximum(run.spread, run.slow_spread)
    behind = run.progress.record - kept.level
    hopeless = (run.age > 10) & (spread > 0) & (behind > _HOPELESS_SPREADS * spread)
    hopeless |= (behind > 0) & (run.gaussian.step_size < _NARROW) & ~kept.noisy
    stalled = (
        run.progress.stalled.astype(task.dtype) > (_HALTED_GENERATIONS + 3 * task.dim) * run.batches
    )
    halted = run.noisy & (runs.settled(run, rows) > _SETTLED)
    stalled &= ~run.noisy | (halted & ~late & ~state.finishing)
    due = state.evolution.exhausted | hopeless | stalled
    due |= late & kept.noisy & (kept.level < run.level)
    if state.local is None:
        return due
    local, region, noise = state.local, state.local.region, state.local.noise
    due |= late & (noise.shared | (halted & state.evolution.gauge.even & ~state.finishing))

    due |= _wants_polish(state, task)

    hopeless = region.level - _doubt(state) - kept.level > _HOPELESS_SPREADS * region.span
    hopeless &= local.points > _FIRST_LOOK * (task.dim + 1)
    if local.poll is not None:  # The span leaves out what a neighbour may gain.
        hopeless &= local.poll.left == 0
    halted = (region.halted > _HALTED_POINTS * (task.dim + 1)) & noise.dense
    halted |= noise.shared & (noise.repeats >= _HALTED_STREAMS)
    evolution = _SHORTEST_EVOLUTION * task.dim * noise.repeats.astype(task.dtype)
    halted &= (left > _reserve(state, task) + evolution) | (kept.level < jnp.inf)
    slow = (local.points > jnp.where(noise.exact, _LONGEST_MODELLING, _LONGEST_SPARSE) * task.dim) & (left > 2 * evolution)
    slow &= ~noise.dense & ~noise.shared
    model_due = region.ended | hopeless | ((halted | slow) & ~state.finishing)
    return jnp.where(state.stage == EVOLVING, due, model_due | (state.stage == APPRAISING))


def hand_over(
    state: AutoState,
    key: PRNGKeyArray,
    values: Float[Array, " b"],
    step_size: ArrayLike,
    task: Task,
) -> AutoState:
    """End the present search, whose last batch had these `values`, and begin the next."""
    if state.local is None:
        return _evolve_next(_retire(state, state.evolution.run), key, len(values), step_size, task)
    local, first = state.local, state.restarts == 0
    noise = select(state.stage == APPRAISING, noises.appraise(local.noise, values), local.noise)
    local = local._replace(noise=noise)
    state = state._replace(local=local)
    scale = jnp.where(first, scale_search.found_scale(local.search.axes, task), state.scale)
    state, task = state._replace(scale=scale), task.replace(scale=scale)
    level = jnp.where(state.stage == APPRAISING, _appraisal(local, values), local.region.level)
    modelled = runs.inherit(local.region.centre, local.region.frame, task)._replace(
        level=level, noisy=~local.region.ended | local.noise.shared
    )
    ended = _retire(state, select(state.stage == EVOLVING, state.evolution.run, modelled))
    polished = None if task.discrete is None else _polish(ended, task)
    following = jax.lax.cond(
        _models_next(ended, task),
        lambda: _model_next(ended, key, task),
        lambda: _evolve_next(ended, key, len(values), step_size, task),
    )
    following = select(_wants_polish(state, task), polished, following)
    # The model's level may owe much to luck, and a kept level that is too low is never beaten.
    unsure = (state.stage == MODELLING) & ~local.noise.exact
    unsure &= local.region.level - _doubt(state) < state.kept.level
    return select(unsure, state._replace(stage=jnp.int32(APPRAISING)), following)


def _retire(state: AutoState, run: runs.Run) -> AutoState:
    exhausted = (state.stage == EVOLVING) & state.evolution.exhausted
    run = run._replace(noisy=run.noisy & ~exhausted)
    if state.local is not None:
        run = run._replace(noisy=run.noisy | (state.local.noise.shared & (state.stage == EVOLVING)))
        # A finish that has converged needs no other.
        done = state.finishing & (state.stage != EVOLVING)
        run = run._replace(noisy=run.noisy & ~done)
    kept = select((run.level < state.kept.level) | jnp.isinf(state.kept.level), run, state.kept)
    return state._replace(kept=kept, restarts=state.restarts + 1)


def _resumes(state: AutoState, task: Task) -> Bool[Array, ""]:
    """Whether the kept run goes on: at once if it was only slow, and under noise at the end."""
    late = _left(state, task) < _reserve(state, task)
    if state.local is not None:
        late |= ~state.local.noise.dense & ~state.local.noise.shared & (state.kept.age == 0) & state.local.noise.exact
    return state.kept.noisy & late & (state.kept.level < jnp.inf)


def _models_next(state: AutoState, task: Task) -> Bool[Array, ""]:
    assert state.local is not None
    noise, left = state.local.noise, _left(state, task)
    owed = state.modelled < _MODEL_SHARE / task.dim * state.spent
    models = (owed | (left < _SHORTEST_EVOLUTION * task.dim)) & (state.evolution.gauge.even | noise.shared | (_UNEVEN == 0))
    models |= noise.shared & (left < _reserve(state, task))
    finishes = noise.shared | (noise.dense & state.evolution.gauge.even)
    return jnp.where(_resumes(state, task), finishes, models)


def _model_next(state: AutoState, key: PRNGKeyArray, task: Task) -> AutoState:
    """Hop from the kept answer towards a random point: mostly far, and sometimes to a neighbour."""
    assert state.local is not None
    resumes, best = _resumes(state, task), fold(state.kept.answer, task)
    draws = sampling.normal(sampling.fold_in(key, 1), (task.dim + 1,), task.dtype)
    hop = _NARROWEST_HOP ** jnp.clip(draws[0], 0, 1)
    anywhere = search.scatter(draws[1:], scale_search.likely_box(task))
    x = best + hop * (anywhere - best)
    if task.unordered is not None:  # No option lies between two others.
        x = jnp.where(task.unordered, jnp.where(hop < 1, best, anywhere), x)
    steps = hop * scale_search.first_step(task.replace(guessed=None))
    x, frame = select(resumes, (best, runs.frame(state.kept, task)), (x, jnp.diag(steps)))
    local = locals_.restart(state.local, task.clip(x), frame, task)
    return _begun(state._replace(local=local), MODELLING, resumes)


def _wants_polish(state: AutoState, task: Task) -> Bool[Array, ""] | bool:
    """Whether an evolution has chosen its whole numbers. Their margin would slow the rest of it."""
    if task.discrete is None or state.local is None:
        return False
    run, task = state.evolution.run, task.replace(scale=state.scale)
    deviations = jnp.linalg.norm(runs.frame(run, task), axis=1) / task.dim**0.5
    settled = discrete_search.has_settled(deviations, task, search.default_population(task.dim))
    return settled & (state.stage == EVOLVING) & (run.age > 10) & state.local.noise.exact


def _polish(state: AutoState, task: Task) -> AutoState:
    """Let the model go on from where the evolution stands."""
    assert state.local is not None
    run = state.evolution.run
    local = locals_.restart(state.local, fold(run.answer, task), runs.frame(run, task), task)
    return _begun(state._replace(local=local), MODELLING, jnp.array(False))


def _evolve_next(
    state: AutoState, key: PRNGKeyArray, rows: int, step_size: ArrayLike, task: Task
) -> AutoState:
    resumes, count = _resumes(state, task), state.evolutions
    room = _left(state, task) / (rows * _GENERATIONS_TO_CONVERGE * task.dim**0.5)
    doubled = jnp.exp2(jnp.minimum(count, 20).astype(task.dtype))
    batches = jnp.where(
        (count % 2 == 0) & (_ALTERNATE > 0), 1, jnp.round(jnp.clip(room, 1, doubled))
    )
    zoom = jnp.where(count == 0, 1, jnp.where(batches > 1, _GLOBAL_ZOOM, _LOCAL_ZOOM))
    if task.discrete is not None:
        # Among whole numbers a narrow run has nowhere to go, and a run ends in half the time.
        whole = 2 * jnp.sum(task.discrete) > task.dim
        batches = jnp.where(whole, jnp.round(jnp.clip(2 * room, 1, doubled)), batches)
        zoom = jnp.where(whole, 1, zoom)
    draws = sampling.normal(sampling.fold_in(key, 1), (task.dim,), task.dtype)
    x = search.scatter(draws, scale_search.likely_box(task))
    best = fold(state.kept.answer, task)
    best += jnp.clip(task.x0 - best, -_BACK * task.scale, _BACK * task.scale)
    x = jnp.where((count == 0) & (state.kept.level < jnp.inf), best, x)
    run = select(resumes, state.kept, runs.begin(x, zoom * step_size, batches, task))
    state = state._replace(
        evolution=evolutions.with_run(state.evolution, run, rows, task),
        evolutions=count + (~resumes).astype(jnp.int32),
    )
    return _begun(state, EVOLVING, resumes)


def _begun(state: AutoState, stage: int, resumes: Bool[Array, ""]) -> AutoState:
    kept = state.kept._replace(level=jnp.where(resumes, jnp.inf, state.kept.level))
    return state._replace(stage=jnp.int32(stage), finishing=resumes, kept=kept)


def _appraisal(local: locals_.Local, values: Float[Array, " b"]) -> Float[Array, ""]:
    finite = jnp.isfinite(values)
    mean = jnp.sum(jnp.where(finite, values / jnp.sum(finite, dtype=values.dtype), 0))
    middle = noise_gauge.median(values, finite)
    return jnp.where(local.noise.sparse, middle, jnp.maximum(mean, middle))


def _doubt(state: AutoState) -> Float[Array, ""] | float:
    """By how much the present search's level may be off, against the kept one's."""
    if state.local is None:
        return 0.0
    noise = state.local.noise
    return jnp.where(noise.shared | (noise.dense & (state.stage != EVOLVING)), noise.gap, 0)


def _left(state: AutoState, task: Task) -> Float[Array, ""]:
    return horizon(state.spent, task) - state.spent


def _reserve(state: AutoState, task: Task) -> Float[Array, ""]:
    """The evaluations that are kept for the best run, under noise."""
    return jnp.maximum(_FINISHING_SHARE * horizon(state.spent, task), _SHORTEST_FINISH * task.dim)
