"""Which search comes next, and where it begins.

When one ends, the best so far is kept and another begins: the model's or an evolution, by their
shares of the budget. Under noise, the kept one gets the end of the budget to average over.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.auto import endings, evolution, noise_gauge
from randjax.algorithms.auto import run as runs
from randjax.algorithms.auto.state import (
    APPRAISING,
    EVOLVING,
    MODELLING,
    SHORTEST_EVOLUTION,
    AutoState,
)
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.trust_region import local as locals_
from randjax.algorithms.trust_region import noise as noises
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# The model gets one evaluation in d, since few dimensions hold few basins to try. Beyond so many
# for each dimension its share falls: they must be cheap, and its arithmetic is not.
_LONG_RUN = 1000
# In a long run one fit serves several points: one for so many of the budget for each dimension, up
# to the most. The first points come singly all the same, in case the run is stopped early.
_BUDGET_FOR_A_POINT, _MOST_POINTS_A_FIT, _SINGLE_POINTS = 200, 6, 30
# A restart's population leaves it this many generations, times √d.
_GENERATIONS_TO_CONVERGE = 27
# As in Hansen's BIPOP, evolutions alternate: a large population sees through ripples to the trend,
# and a small, narrow one finds a basin that no trend points to. These scale the first step size.
_GLOBAL_ZOOM, _LOCAL_ZOOM = 0.5, 0.1
_NARROWEST_HOP = 0.03


def most_points_a_fit(workers: int, task: Task) -> int:
    """The model's rows. A repair or a rounding completes only the first of its points."""
    return max(workers, _MOST_POINTS_A_FIT if task.is_plain else 1)


def points_a_fit(state: AutoState, workers: int, task: Task) -> Int[Array, ""]:
    """How many points the model should now ask for at a time."""
    assert state.local is not None
    rows, noise = len(state.local.region.asked), state.local.noise
    # Where noise is averaged, a fit for every point gives a better answer.
    several = (state.modelled > _SINGLE_POINTS * task.dim) & ~noise.dense & ~noise.shared
    count = jnp.where(several, task.budget // (_BUDGET_FOR_A_POINT * task.dim), 1)
    return jnp.clip(count, min(workers, rows), rows).astype(jnp.int32)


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
    local, appraised = state.local, state.stage == APPRAISING
    noise = select(appraised, noises.appraise(local.noise, values), local.noise)
    found = scale_search.found_scale(local.search.axes, task)
    scale = jnp.where(state.restarts == 0, found, state.scale)
    state = state._replace(local=local._replace(noise=noise), scale=scale)

    # A finish that noise made unclear leaves the kept run as it was.
    failed = state.finishing & noise.dense & ~local.region.ended
    level = jnp.where(appraised, _appraisal(noise, values), local.region.level)
    modelled = runs.inherit(local.region.centre, local.region.frame, state.scaled(task))._replace(
        level=jnp.where(failed, jnp.inf, level),
        noisy=~local.region.ended | noise.shared,
    )
    ended = _retire(state, select(state.stage == EVOLVING, state.evolution.run, modelled))
    following = jax.lax.cond(
        _models_next(ended, noise, task),
        lambda: _model_next(ended, key, task),
        lambda: _evolve_next(ended, key, len(values), step_size, task),
    )
    if task.discrete is not None:
        following = select(endings.wants_polish(state, task), _polish(ended, task), following)
    # The model's level may owe much to luck, and a kept level that is too low is never beaten.
    unsure = (state.stage == MODELLING) & ~noise.exact & ~failed
    unsure &= local.region.level - state.doubt < state.kept.level
    return select(unsure, state._replace(stage=jnp.int32(APPRAISING)), following)


def _appraisal(noise: noises.Noise, values: Float[Array, " b"]) -> Float[Array, ""]:
    """The level of a point with these fresh values. Too high does less harm than too low."""
    finite = jnp.isfinite(values)
    mean = jnp.sum(jnp.where(finite, values / jnp.sum(finite, dtype=values.dtype), 0))
    middle = noise_gauge.median(values, finite)
    return jnp.where(noise.sparse, middle, jnp.maximum(mean, middle))


def _retire(state: AutoState, run: runs.Run) -> AutoState:
    """Keep the run if it is the best, and note whether it could go on."""
    evolving = state.stage == EVOLVING
    goes_on = run.noisy & ~(evolving & state.evolution.exhausted)
    if state.local is not None:
        # A model's finish that has converged needs no other.
        goes_on = jnp.where(
            evolving, goes_on | state.local.noise.shared, goes_on & ~state.finishing
        )
    leads = (run.level < state.kept.level) | jnp.isinf(state.kept.level)
    kept = select(leads, run._replace(noisy=goes_on), state.kept)
    return state._replace(kept=kept, restarts=state.restarts + 1)


def _resumes(state: AutoState, task: Task) -> Bool[Array, ""]:
    """Whether the kept run goes on, to the end of the budget."""
    return (state.spare(task) < 0) & state.kept.noisy & (state.kept.level < jnp.inf)


def _models_next(state: AutoState, noise: noises.Noise, task: Task) -> Bool[Array, ""]:
    counted = jnp.minimum(state.spent, jnp.sqrt(_LONG_RUN * task.dim * state.spent))
    owed = state.modelled < counted / task.dim
    last = state.left(task) < SHORTEST_EVOLUTION * task.dim
    last |= noise.shared & (state.spare(task) < 0)
    finishes = noise.shared | (noise.dense & state.suits_model(task) & ~state.finishing)
    begins = (owed | last) & (noise.shared | state.suits_model(task))
    return jnp.where(_resumes(state, task), finishes, begins)


def _model_next(state: AutoState, key: PRNGKeyArray, task: Task) -> AutoState:
    """Hop from the kept answer towards a random point: mostly far, and sometimes to a neighbour."""
    scaled, resumes = state.scaled(task), _resumes(state, task)
    wide, best = _widened(state, task), fold(state.kept.answer, scaled)
    draws = sampling.normal(sampling.fold_in(key, 1), (task.dim + 1,), task.dtype)
    hop = _NARROWEST_HOP ** jnp.clip(draws[0], 0, 1)
    anywhere = search.scatter(draws[1:], scale_search.likely_box(wide))
    x = best + hop * (anywhere - best)
    if task.unordered is not None:  # No option lies between two others.
        x = jnp.where(task.unordered, jnp.where(hop < 1, best, anywhere), x)
    steps = hop * scale_search.first_step(wide.replace(guessed=None))
    x, frame = select(resumes, (best, runs.frame(state.kept, scaled)), (x, jnp.diag(steps)))
    return _modelling(state, task.clip(x), frame, resumes, scaled)


def _polish(state: AutoState, task: Task) -> AutoState:
    """Let the model go on from where the evolution stands."""
    run, task = state.evolution.run, state.scaled(task)
    return _modelling(state, fold(run.answer, task), runs.frame(run, task), jnp.array(False), task)


def _evolve_next(
    state: AutoState, key: PRNGKeyArray, rows: int, step_size: ArrayLike, task: Task
) -> AutoState:
    resumes, count = _resumes(state, task), state.evolutions
    scaled, wide = state.scaled(task), _widened(state, task)
    batches, zoom = _population_and_zoom(state, rows, task)
    draws = sampling.normal(sampling.fold_in(key, 1), (task.dim,), task.dtype)
    x = search.scatter(draws, scale_search.likely_box(wide))
    # The first begins a step short of the model's answer, which noise often drives into a corner.
    best = fold(state.kept.answer, scaled)
    best += jnp.clip(task.x0 - best, -state.scale, state.scale)
    x = jnp.where((count == 0) & (state.kept.level < jnp.inf), best, x)
    fresh = runs.begin(x, zoom * step_size * wide.scale / state.scale, batches, scaled)
    run = select(resumes, state.kept, fresh)
    state = state._replace(
        evolution=evolution.with_run(state.evolution, run, rows, task),
        evolutions=count + (~resumes).astype(jnp.int32),
    )
    return _begun(state, EVOLVING, resumes)


def _population_and_zoom(state: AutoState, rows: int, task: Task) -> tuple[Array, Array]:
    """A fresh evolution's batches in a generation, and the factor on its first step size."""
    count = state.evolutions
    room = state.left(task) / (rows * _GENERATIONS_TO_CONVERGE * task.dim**0.5)
    doubled = jnp.exp2(jnp.minimum(count, 20).astype(task.dtype))
    batches = jnp.where(count % 2 == 0, 1, jnp.round(jnp.clip(room, 1, doubled)))
    zoom = jnp.where(count == 0, 1, jnp.where(batches > 1, _GLOBAL_ZOOM, _LOCAL_ZOOM))
    if task.discrete is None:
        return batches, zoom
    # Among whole numbers a narrow run has nowhere to go, and a run ends in half the time.
    whole = 2 * jnp.sum(task.discrete) > task.dim
    growing = jnp.round(jnp.clip(2 * room, 1, doubled))
    return jnp.where(whole, growing, batches), jnp.where(whole, 1, zoom)


def _widened(state: AutoState, task: Task) -> Task:
    zoom = scale_search.widening(state.evolutions, task, state.scaled(task))
    return task.replace(scale=zoom * state.scale)


def _modelling(state: AutoState, x: Array, frame: Array, resumes: Array, task: Task) -> AutoState:
    assert state.local is not None
    local = locals_.restart(state.local, x, frame, task)
    begun = _begun(state._replace(local=local), MODELLING, resumes)
    return begun._replace(kept=select(local.noise.dense, state.kept, begun.kept))


def _begun(state: AutoState, stage: int, resumes: Bool[Array, ""]) -> AutoState:
    kept = state.kept._replace(level=jnp.where(resumes, jnp.inf, state.kept.level))
    return state._replace(stage=jnp.int32(stage), finishing=resumes, kept=kept)
