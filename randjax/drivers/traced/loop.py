"""The traced loop: a whole run as one program, for `jit`, `vmap` and long budgets."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from randjax.cache.functions import cached_jit
from randjax.compiler.batcher.lanes import seeds_last
from randjax.compiler.control_flow import fusion_barrier, when
from randjax.core import transitions
from randjax.core.confirmation import ANSWER, LOWEST, START, Confirmation, Round
from randjax.core.evaluation import evaluate
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.conclusion import Ending, candidate, conclude
from randjax.drivers.plan import Plan
from randjax.objectives.objective import Objective


@cached_jit
def run(plan: Plan, objective: Objective) -> Result:
    """Search, then confirm. No gradient flows in, nor out from values that `fn` closes over."""
    return _constant(_run(*_constant((plan, objective))))


def _constant(tree: Any) -> Any:
    def stop(leaf: Any) -> Any:
        return jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(stop, tree)


def _run(plan: Plan, objective: Objective) -> Result:
    if plan.marks is None:
        return finish(plan, objective, search(plan, objective, plan.begin()), None)

    def to_mark(state: State, mark: Int[Array, ""]) -> tuple[State, Any]:
        state = search(plan, objective, state, mark)
        return state, plan.entry(state)

    return finish(plan, objective, *jax.lax.scan(to_mark, plan.begin(), plan.marks))


def search(
    plan: Plan, objective: Objective, state: State, mark: Int[Array, ""] | None = None
) -> State:
    """Step until the search ends, or until one more batch could pass `mark` evaluations."""
    names, _ = eqx.filter_eval_shape(transitions.phase_of, plan.algorithm, state)
    later = tuple(name for name in names if name != "warm_up")
    if later in (names, ()):
        return seeds_last(lambda: _steps(plan, objective, state, mark))

    def through(state: State, phases: tuple[str, ...]) -> State:
        entered = transitions.in_phases(state, phases)
        return transitions.in_phases(_steps(plan, objective, entered, mark), None)

    # The warm-up gets a loop of its own, so the long loop holds neither its code nor its state.
    return seeds_last(lambda: through(through(state, ("warm_up",)), later))


def _steps(plan: Plan, objective: Objective, state: State, mark: Int[Array, ""] | None) -> State:
    """One loop, for as long as the state is in the phases that its task names."""
    algorithm, phases = plan.algorithm, state.task.phases
    if mark is not None:
        last_start = jnp.where(mark < state.limit, mark - batch_size(plan, state), state.limit)

    # Under vmap this stays unbatched, and the loop needs no masking, for as long as the
    # method's counts do not depend on the seed.
    def unfinished(state: State) -> Bool[Array, ""]:
        running = ~plan.finished(state)
        if phases is not None:
            names, now = transitions.phase_of(algorithm, state)
            running &= (now == names.index("warm_up")) == ("warm_up" in phases)
        return running if mark is None else running & (state.evaluations <= last_start)

    def step(state: State) -> State:
        batch = transitions.propose(algorithm, plan.search_key(state.steps), state, True)
        measure = functools.partial(evaluate, objective, plan.noise_key(state.steps), state, batch)
        if plan.caches_values:
            blank = jnp.zeros(len(batch.mask), state.task.dtype)
            values = jax.lax.cond(batch.mask.any(), measure, lambda: blank)
        else:
            values = measure()
        return transitions.absorb(algorithm, state, batch, values if plan.sign > 0 else -values)[0]

    return jax.lax.while_loop(unfinished, step, state)


def batch_size(plan: Plan, state: State) -> int:
    """The number of rows in each of the method's batches."""
    key = plan.search_key(state.steps)
    batch = eqx.filter_eval_shape(transitions.propose, plan.algorithm, key, state, True)
    return batch.mask.shape[0]


def finish(
    plan: Plan, objective: Objective, state: State, history: Any, stopped: bool = False
) -> Result:
    """Confirm the answer, unless the user has `stopped` the run, and report it."""
    noisy, count = objective.noisy, 0 if stopped else plan.confirm
    x, estimate = candidate(plan, state, transitions.answer(plan.algorithm, state), noisy)
    selects = noisy and plan.selects and not stopped
    confirmation = Confirmation.begin(x, state, count, selects=selects)
    if not stopped:
        confirmation = _confirm(plan, objective, state, confirmation)
    spent = state.evaluations + count
    ending = Ending(confirmation.verdict(), estimate, count > 0, spent, noisy, not noisy, stopped)
    return conclude(plan, state, ending, history)


def _confirm(plan: Plan, objective: Objective, state: State, start: Confirmation) -> Confirmation:
    """One loop over the evaluations, since under `vmap` the seeds' rounds differ in length."""

    def measure(i: Int[Array, ""], carry: tuple[Confirmation, Round]) -> tuple[Confirmation, Round]:
        def plan_a_round(carry: tuple[Confirmation, Round]) -> tuple[Confirmation, Round]:
            reviewed = carry[0].reviewed()
            return reviewed, reviewed.next_round(plan.confirm - i, i == 0)

        confirmation, (counts, chooses) = when(jnp.all(carry[1].counts == 0), plan_a_round, carry)
        whose = jnp.where(counts[ANSWER] > 0, ANSWER, jnp.where(counts[LOWEST] > 0, LOWEST, START))
        point = plan.layout.unflatten(start.point(whose))
        value = objective(point, plan.confirm_key(i), state.evaluations + i + 1)
        value = fusion_barrier(plan.sign * value.astype(state.task.dtype))
        confirmation = confirmation.add(whose, chooses, value)
        return confirmation, Round(
            jnp.where(whose == jnp.arange(3, dtype=jnp.int32), counts - 1, counts), chooses
        )

    first = start, Round(jnp.zeros(3, jnp.int32), jnp.array(False))
    return jax.lax.fori_loop(jnp.int32(0), plan.confirm, measure, first)[0]
