"""The end of a turn: judge its answer against the incumbent, and choose who goes next."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.portfolio.state import Incumbent, PortfolioState, Run, run_of
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.ranks import median
from randjax.algorithms.shared.wrapping import elapsed, horizon
from randjax.compiler.control_flow import select
from randjax.core.algorithm import Algorithm
from randjax.core.task import Task
from randjax.core.transitions import strongly_typed

# After so many equal repeats, two values are enough to judge an answer.
_PROOFS_OF_EXACTNESS = 4
# A run's spread means little before so many batches.
_FIRST_BATCHES = 4
# A run that is still behind when it has narrowed to this share of the scale has found a known
# minimum or a worse one.
_NARROW = 3e-3
# Noise halts a search whose steps change the value too little, so the next one takes longer ones.
_WIDENING = 5.0
# The leader is tested at every turn, so it takes this many times the evidence to unseat it.
_TRUST = 1.4
# A global restart gets this share of the widest scale, and a hop at least this share of that.
_GLOBAL_ZOOM, _NARROWEST_HOP = 0.5, 0.03


def begin_run(
    member: Algorithm,
    key: PRNGKeyArray,
    state: PortfolioState,
    start: tuple[Array, ...],
    task: Task,
) -> Run:
    """A run from a `start`: a point, a scale and a first step."""
    zero = jnp.zeros((), task.dtype)
    unknown, reach = zero + jnp.inf, jnp.ones(task.dim, task.dtype)
    x, scale, step = start
    no = jnp.array(False)
    run = Run(None, x, scale, step, zero, zero, x, unknown, unknown, zero, zero, reach, no, no)
    return run._replace(state=strongly_typed(member.start(key, state.task_of(run, task)), task))


def has_ended(options: Any, state: PortfolioState, run: Run, task: Task) -> Bool[Array, ""]:
    """Whether the active run has stopped gaining, or gains too little ever to lead."""
    waited = run.age - run.record_age
    stalled = waited > jnp.maximum(options.patience + 3 * task.dim, run.record_age)
    # Once no other run would have time, a leader that averages noise has nothing to make way for.
    stalled &= ~(state.leads & state.noise.stochastic & ~_has_room(options, state, task))
    rounded = run.spread <= float(jnp.finfo(task.dtype).eps) ** 0.75 * abs(run.value)
    # In d dimensions, the values about a point vary by some 1/√d of its height above the minimum.
    behind = jnp.where(state.leads, 0, run.value - state.incumbent.value)
    hopeless = behind > options.optimism * (task.dim + 1) ** 0.5 * run.spread
    is_narrow = jnp.all(run.reach * run.scale < _NARROW * task.scale)
    hopeless |= is_narrow & (behind > 0) & ~_is_alive(state) & ~state.noise.stochastic
    has_spread = (run.spread > 0) & (run.age > _FIRST_BATCHES) & (run.spent > 2 * (task.dim + 1))
    return stalled | (has_spread & (rounded | hopeless))


def is_over(options: Any, state: PortfolioState, task: Task) -> Bool[Array, ""]:
    """Whether the turn has had its evaluations, or must leave the rest to the leader."""
    yields = _is_alive(state) & (_room(options, state, task) <= 0)
    # Under noise a challenger counts only once it is measured, which takes a whole batch.
    yields |= state.noise.stochastic & (state.left(task) < 2 * len(state.incumbent.values))
    yields &= ~state.leads
    return state.run.ended | yields | (state.turn_spent >= _turn(options, task))


def measurements(state: PortfolioState, rows: int) -> Bool[Array, " b"]:
    """The rows that measure the turn's answer. An answer that is surely behind needs none."""
    run, noise = state.run, state.noise
    margin = jnp.where(noise.stochastic, 2 * run.spread + noise.gap, 0)
    contends = (run.value - margin < state.incumbent.value) | (state.leads & (run.value < jnp.inf))
    is_exact = noise.exact & (noise.repeats >= _PROOFS_OF_EXACTNESS)
    return contends & (jnp.arange(rows) < jnp.where(is_exact, 2, rows))


def hand_over(
    options: Any, state: PortfolioState, key: PRNGKeyArray, values: Float[Array, " b"], task: Task
) -> PortfolioState:
    """Judge the turn by fresh `values` of its answer, padded with NaN, and begin the next."""

    def with_pair(i: Array, noise: Any) -> Any:
        return noise.with_repeat(values[i], values[i + 1])

    state = state._replace(noise=jax.lax.fori_loop(0, len(values) - 1, with_pair, state.noise))
    incumbent, wins = _judged(options, state, values, task)
    run, fall = state.run, jnp.where(wins, state.incumbent.value - incumbent.value, 0)
    active = _members(state) == state.active
    rate = jnp.where(jnp.isfinite(fall), fall / jnp.maximum(state.turn_spent, 1), 0)
    rates = jnp.where(active, rate, state.rates)
    # A challenger is worth its turns while one more like the last would take the lead.
    closes_in = ~state.leads & ~run.ended
    closes_in &= state.turn_value - run.value > jnp.maximum(run.value - incumbent.value, run.spread)
    gains = (wins & (rate >= jnp.max(rates))) | closes_in
    price = jnp.where(gains, 1, options.favour) * state.begun.astype(task.dtype)
    state = state._replace(
        incumbent=incumbent,
        rates=rates,
        charges=state.charges + jnp.where(active, price * jnp.maximum(state.turn_spent, 1), 0),
        turn_spent=jnp.zeros_like(state.turn_spent),
        handing_over=jnp.array(False),
    )
    state = _next_turn(options, key, state, task)
    return state._replace(turn_value=state.run.value)


def _is_alive(state: PortfolioState) -> Bool[Array, ""]:
    """Whether the incumbent's run can go on. Under noise it gains by averaging, even if stalled."""
    incumbent, run = state.incumbent, state.incumbent.run
    alive = jnp.where(state.noise.stochastic, ~run.converged, incumbent.current & ~run.ended)
    return alive & (incumbent.value < jnp.inf)


def _members(state: PortfolioState) -> Int[Array, " m"]:
    return jnp.arange(len(state.runs), dtype=jnp.int32)


def _turn(options: Any, task: Task) -> Float[Array, ""]:
    return options.turn * (task.dim + 1)


def _room(options: Any, state: PortfolioState, task: Task) -> Float[Array, ""]:
    """The evaluations left for exploring. Under noise the end of the budget is the leader's."""
    reserve = options.finish * horizon(elapsed(state.spent, task), task)
    return state.left(task) - jnp.where(state.noise.stochastic, reserve, 0)


def _has_room(options: Any, state: PortfolioState, task: Task) -> Bool[Array, ""]:
    return _room(options, state, task) >= _turn(options, task)


def _judged(
    options: Any, state: PortfolioState, values: Float[Array, " b"], task: Task
) -> tuple[Incumbent, Bool[Array, ""]]:
    """The next incumbent, and whether the turn's answer was shown to be better than the last."""
    old, run, measured = state.incumbent, state.run, ~jnp.isnan(values)
    value, noise = median(values, measured), state.noise
    # Among outliers the median is exact if most values equal it. Otherwise only ranks count.
    is_exact = _is_majority(value, values) & _is_majority(old.value, old.values)
    by_test = (noise.stochastic | (noise.outliers & ~is_exact)) & (old.value < jnp.inf)
    z = _z_score(values, old.values)
    wins = jnp.where(by_test, z > options.evidence, value < old.value)
    # Averaging gains less than a batch can show. So the leader moves on unless shown to be worse,
    # and a run that can refine further than the leader's needs only the better half of the ranks.
    refines = ~run.converged & (old.run.converged | (state.active < old.leader))
    needed = jnp.where(
        state.leads, -_TRUST * options.evidence, jnp.where(refines, 0, options.evidence)
    )
    holds = jnp.where(by_test, z > needed, state.leads & (value == old.value))
    if task.seeded is not None:
        # A simulation's outputs are often skewed, and then a lower median may have a higher mean.
        doubtful = task.seeded & ~state.leads & (jnp.nanmean(values) > jnp.nanmean(old.values))
        wins, holds = wins & ~doubtful, holds & ~doubtful
    followed = jnp.where(state.leads, old.followed, _members(state) >= state.active)
    new = Incumbent(run.x, value, values, state.active, jnp.array(True), state.runs, followed)
    kept = old._replace(current=old.current & ~state.leads)
    return select((wins | holds) & (value < jnp.inf), new, kept), wins


def _is_majority(value: Float[Array, ""], values: Float[Array, " b"]) -> Bool[Array, ""]:
    return 2 * jnp.sum(values == value) > jnp.sum(~jnp.isnan(values))


def _z_score(new: Float[Array, " b"], old: Float[Array, " b"]) -> Float[Array, ""]:
    """How surely `new` lies below `old`, by Mann and Whitney's test. It holds for any noise law."""
    n, m = (jnp.sum(~jnp.isnan(values), dtype=values.dtype) for values in (new, old))
    lead = jnp.sum(new[:, None] < old[None], dtype=n.dtype)
    lead -= jnp.sum(new[:, None] > old[None], dtype=n.dtype)
    return lead / jnp.sqrt(jnp.maximum(n * m * (n + m + 1) / 3, 1))


def _next_turn(
    options: Any, key: PRNGKeyArray, state: PortfolioState, task: Task
) -> PortfolioState:
    """The least charged member goes on or restarts. With no room for that, the leader goes on."""
    incumbent, alive = state.incumbent, _is_alive(state)
    finishes = alive & ~_has_room(options, state, task)
    # With exact values, a second run of the first member gains sooner than another's first.
    wait = jnp.where(state.noise.stochastic, 0, _turn(options, task) / 2)
    cheapest = jnp.argmin(state.charges + wait * jnp.arange(len(state.runs), dtype=task.dtype))
    active = jnp.where(finishes, incumbent.leader, cheapest.astype(jnp.int32))
    restarts = ~finishes & run_of(state.runs, active).ended
    is_active = _members(state) == active
    follows = alive & ~jnp.any(is_active & incumbent.followed)
    start = _start(
        key, state, follows, jnp.sum(jnp.where(is_active, state.begun, 0), dtype=jnp.int32), task
    )

    def next_run(i: int, member: Algorithm) -> Run:
        fresh = begin_run(member, sampling.fold_in(key, 2), state, start, task)
        resumed = incumbent.runs[i]._replace(ended=jnp.array(False))
        run = select(is_active[i] & restarts, fresh, state.runs[i])
        return select(is_active[i] & finishes, resumed, run)

    replaced = restarts & (active == incumbent.leader)
    return state._replace(
        runs=tuple(next_run(*member) for member in enumerate(options.members)),
        incumbent=incumbent._replace(
            current=finishes | (incumbent.current & ~replaced),
            followed=incumbent.followed | (is_active & restarts),
        ),
        active=active,
        begun=state.begun + (is_active & restarts).astype(jnp.int32),
    )


def _start(
    key: PRNGKeyArray, state: PortfolioState, follows: Array, begun: Array, task: Task
) -> tuple[Array, Array, Array]:
    """The point, the scale and the first step of a member's run, after it has `begun` so many.

    It follows a later member that leads and can go on: from its answer, and as far as it reaches.
    Otherwise its first run is a wide one about the incumbent. Later ones alternate between a random
    point of the box and a hop: part of the way there, with that share of the scale.
    """
    wide, best = scale_search.restart_task(begun, task), state.incumbent.x
    draws = sampling.normal(sampling.fold_in(key, 1), (task.dim + 1,), task.dtype)
    hop = jnp.where(begun % 2 == 1, 1, _NARROWEST_HOP ** jnp.minimum(abs(draws[0]), 1))
    anywhere = scale_search.anywhere(draws[1:], wide)
    x = best + hop * (anywhere - best)
    if task.unordered is not None:  # No option lies between two others.
        x = jnp.where(task.unordered, jnp.where(hop < 1, best, anywhere), x)
    step = scale_search.first_step(wide.replace(guessed=None, bounds=task.bounds))
    finest = float(jnp.finfo(task.dtype).eps) * (abs(best) + task.scale)
    reach = jnp.maximum(state.incumbent.run.reach * state.incumbent.run.scale, finest)
    first = jnp.where(
        state.noise.stochastic, jnp.minimum(_WIDENING * reach, task.scale), task.scale
    )
    start = select(
        begun == 0, (best, first, step), (x, hop * _GLOBAL_ZOOM * wide.scale, hop * step)
    )
    x, scale, step = select(follows, (best, reach, task.dim**0.5 * reach), start)
    return task.snap(task.clip(x)), scale, step
