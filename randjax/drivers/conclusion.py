"""From a finished search to a `Result`: which point to measure, and what to report."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.core import transitions
from randjax.core.result import History, Result, Status
from randjax.core.state import State
from randjax.core.trees import select
from randjax.drivers.plan import Plan


class Tally(NamedTuple):
    """Fresh measurements of one point: how many were finite, their mean and their scatter.

    The scatter is the root of the summed squared deviations, since the squares may overflow.
    """

    x: Float[Array, " d"]
    finite: Int[Array, ""]
    mean: Float[Array, ""]
    scatter: Float[Array, ""]


def candidate(plan: Plan, state: State, noisy: bool) -> tuple[Float[Array, " d"], Array]:
    """The point to confirm, with its value so far."""
    answer = transitions.answer(plan.algorithm, state)
    if noisy or plan.algorithm.traits.constrained:
        return answer
    return select(plan.reached(state), (state.best_x, state.best_value), answer)


def conclude(
    plan: Plan,
    state: State,
    estimate: Float[Array, ""],
    tally: Tally,
    measured: Any,
    checkpoints: Any,
    deterministic: bool,
) -> Result:
    """Assemble the result, in the user's sign, after `measured` confirming evaluations."""
    count = tally.finite.astype(estimate.dtype)
    x = tally.x
    value = jnp.where(measured > 0, tally.mean, estimate)
    error = jnp.where(count > 1, tally.scatter / jnp.sqrt(count * (count - 1)), jnp.nan)
    use_lowest: Bool[Array, ""] = (measured > 0) & (count == 0)
    if deterministic:
        error = jnp.where(measured > 0, 0, error)
        if plan.default_confirm and not plan.algorithm.traits.constrained:
            # Without noise no value is lucky, so the lowest one seen may stand.
            use_lowest |= (measured == 0) | (state.best_value < value)
    x, value = select(use_lowest, (state.best_x, state.best_value), (x, value))

    finite = jnp.isfinite(value)
    reached = plan.reached(state)
    if plan.target is not None:
        reached |= (count > 0) & (value <= plan.target)
    status = jnp.select(
        [~jnp.asarray(plan.valid), ~finite, reached, transitions.converged(plan.algorithm, state)],
        [Status.INVALID_INPUT, Status.NO_FINITE_VALUE, Status.TARGET_REACHED, Status.CONVERGED],
        Status.BUDGET_SPENT,
    )
    return Result(
        x=plan.layout.unflatten(x),
        value=plan.sign * value,
        value_error=jnp.where(finite, error, jnp.nan),
        evaluations=state.evaluations + measured,
        success=plan.valid & finite & (plan.target is None or reached),
        history=None if plan.marks is None else _history(plan, checkpoints, x, value),
        state=state,
        _status=status.astype(jnp.int32),
    )


def _history(plan: Plan, checkpoints: Any, x: Float[Array, " d"], value: Array) -> History:
    points, values, lowest = checkpoints
    return History(
        evaluations=jnp.asarray(plan.marks),
        x=plan.layout.unflatten(points.at[-1].set(x)),
        value=plan.sign * values.at[-1].set(value),
        best_value=plan.sign * lowest,
    )
