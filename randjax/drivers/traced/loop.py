"""The driver for JAX objectives: the whole run is one program, for `jit` and `vmap`."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from randjax.cache.functions import cached_jit
from randjax.compiler.batcher.lanes import seeds_last
from randjax.core import transitions
from randjax.core.evaluation import evaluate
from randjax.core.result import Result
from randjax.core.state import State
from randjax.core.trees import cast_floats
from randjax.drivers.conclusion import Tally, Values, candidate, conclude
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
        return state, plan.checkpoint(state)

    return finish(plan, objective, *jax.lax.scan(to_mark, plan.begin(), plan.marks))


def search(
    plan: Plan, objective: Objective, state: State, mark: Int[Array, ""] | None = None
) -> State:
    """Step until the search ends, or until one more batch could pass `mark` evaluations."""
    algorithm = cast_floats(plan.algorithm, state.task.dtype)
    phases = tuple(algorithm.phases(state.method, state.task))
    later = tuple(name for name in phases if name != "warm_up")

    def run_phases(before: State, names: tuple[str, ...]) -> State:
        entered = dataclasses.replace(before, task=before.task.replace(phases=names))
        return dataclasses.replace(_steps(plan, objective, entered, mark), task=before.task)

    # The warm-up gets a loop of its own, so that the long loop does not carry its state.
    loops = [phases] if later == phases else [("warm_up",), later]
    return seeds_last(lambda: functools.reduce(run_phases, loops, state))


def _steps(plan: Plan, objective: Objective, state: State, mark: Int[Array, ""] | None) -> State:
    algorithm = plan.algorithm
    if mark is not None:
        last_start = jnp.where(mark < state.limit, mark - batch_size(plan, state), state.limit)

    # Under vmap this stays unbatched, and the loop needs no masking, for as long as the
    # method's counts do not depend on the seed.
    def unfinished(state: State) -> Bool[Array, ""]:
        running = ~plan.finished(state)
        flags = algorithm.phases(state.method, state.task.replace(phases=None))
        if "warm_up" in flags:
            running &= flags["warm_up"] == (state.task.phases == ("warm_up",))
        return running if mark is None else running & (state.evaluations <= last_start)

    def step(state: State) -> State:
        batch = transitions.propose(algorithm, plan.search_key(state.steps), state, True)
        measure = functools.partial(evaluate, objective, plan.noise_key(state.steps), state, batch)
        if plan.recalls:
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
    plan: Plan, objective: Objective, state: State, checkpoints: Any, stopped: bool = False
) -> Result:
    """Measure the answer afresh, unless the user has `stopped` the run, and report it."""
    x, estimate = candidate(plan, state, objective.noisy)
    confirm = 0 if stopped else plan.confirm

    def measure(i: Int[Array, ""], tally: Tally) -> Tally:
        tally = tally.aim(i, confirm, state.best_x)
        point = plan.layout.unflatten(tally.x)
        value = objective(point, plan.confirm_key(i), state.evaluations + i + 1)
        return tally.add(plan.sign * value.astype(x.dtype))

    tally = Tally.of(x)
    if not stopped:
        tally = jax.lax.fori_loop(tally.finite, confirm, measure, tally)
    values = Values.NOISY if objective.noisy else Values.EXACT
    return conclude(plan, state, estimate, tally, confirm, checkpoints, values, stopped)
