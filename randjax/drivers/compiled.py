"""The driver for JAX objectives: the whole run is one program, for `jit` and `vmap`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from randjax import sampling
from randjax.core import transitions
from randjax.core.evaluation import evaluate
from randjax.core.objective import Objective
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.conclusion import Tally, candidate, conclude
from randjax.drivers.plan import Plan


@eqx.filter_jit
def run(plan: Plan, objective: Objective) -> Result:
    """Search, then confirm."""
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
    algorithm, search_key, noise_key = plan.algorithm, plan.search_key, plan.noise_key
    if mark is not None:
        size = eqx.filter_eval_shape(transitions.propose, algorithm, search_key, state, True)
        last_start = jnp.where(mark < state.limit, mark - size.mask.shape[0], state.limit)

    # Under vmap this stays unbatched, and the loop needs no masking, for as long as the
    # method's counts do not depend on the seed.
    def unfinished(state: State) -> Bool[Array, ""]:
        running = ~plan.finished(state)
        return running if mark is None else running & (state.evaluations <= last_start)

    def step(state: State) -> State:
        key = sampling.fold_in(search_key, state.steps)
        batch = transitions.propose(algorithm, key, state, True)
        key = sampling.fold_in(noise_key, state.steps) if objective.takes_key else noise_key
        values = evaluate(objective, key, state, batch)
        return transitions.absorb(algorithm, state, batch, values if plan.sign > 0 else -values)[0]

    return jax.lax.while_loop(unfinished, step, state)


def finish(plan: Plan, objective: Objective, state: State, checkpoints: Any) -> Result:
    """Measure the answer afresh and report it."""
    x, estimate = candidate(plan, state, objective.noisy)
    confirm_key, confirm = plan.confirm_key, plan.confirm

    def measure(i: Int[Array, ""], tally: Tally) -> Tally:
        # An answer that gives nothing finite yields its second half to the lowest point seen.
        point = jnp.where((tally.count == 0) & (i >= (confirm + 1) // 2), state.best_x, tally.x)
        key = sampling.fold_in(confirm_key, i) if objective.takes_key else confirm_key
        value = objective(plan.layout.unflatten(point), key, state.evaluations + i + 1)
        value = plan.sign * value.astype(x.dtype)
        finite = jnp.isfinite(value)
        count = tally.count + finite.astype(jnp.int32)
        deviation = jnp.where(finite, value - tally.mean, 0)
        shift = deviation / jnp.maximum(count, 1).astype(x.dtype)
        return Tally(
            point, count, tally.mean + shift, tally.squares + deviation * (deviation - shift)
        )

    zero = jnp.zeros((), x.dtype)
    empty = Tally(x, jnp.zeros((), jnp.int32), zero, zero)
    tally = jax.lax.fori_loop(empty.count, confirm, measure, empty)
    return conclude(plan, state, estimate, tally, confirm, checkpoints, not objective.noisy)
