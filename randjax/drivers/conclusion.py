"""From a finished search and its confirmation to a `Result`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.compiler.control_flow import select
from randjax.core import screening, transitions
from randjax.core.confirmation import Verdict
from randjax.core.result import History, Result, Status, make_result
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.variables.markers.marker import namespace

Flag = Bool[Array, ""] | bool


class Ending(NamedTuple):
    """How a run ended. A black box may be neither known to be `noisy` nor known to be `exact`.

    Attributes:
        estimate: The method's estimate of the answer's value, for when it was not measured.
        measured: The confirmation evaluated the answer.
        evaluations: The run's count, confirmation included.
        stopped: The user ended the run.
    """

    verdict: Verdict
    estimate: Float[Array, ""]
    measured: Flag
    evaluations: Int[Array, ""]
    noisy: Flag
    exact: Flag
    stopped: Flag


def candidate(plan: Plan, state: State, answer: Any, noisy: bool) -> tuple[Any, Any]:
    """The point to confirm, and its value so far, given the method's `answer` and its estimate.

    An exact value that has reached the target needs no second opinion, so its point comes first.
    """
    if noisy or plan.target is None or plan.algorithm.traits.constrained:
        return answer[0], answer[1]
    xp, reached = namespace(answer[0]), plan.reached(state)
    x = xp.where(reached, state.best_x, answer[0])
    return x, xp.where(reached, state.best_value, answer[1])


def conclude(plan: Plan, state: State, ending: Ending, history: Any) -> Result:
    """Assemble the result, in the user's sign. `history` has a column for each part of an entry."""
    x, value, error = _answer(plan, state, ending)
    finite, repairer = jnp.isfinite(value), screening.repairer_of(state)
    reached = plan.reached(state)
    if plan.target is not None:
        reached |= jnp.isfinite(ending.verdict.value) & (value <= plan.target)
    converged = transitions.converged(plan.algorithm, state)
    endings = {
        Status.INVALID_INPUT: ~jnp.asarray(plan.valid),
        **({} if plan.feasible is None else {Status.INFEASIBLE: ~jnp.asarray(plan.feasible)}),
        Status.NO_FINITE_VALUE: ~finite,
        Status.TARGET_REACHED: reached,
        Status.STOPPED: ending.stopped,
        Status.STALLED: converged & transitions.collapsed(plan.algorithm, state),
        Status.CONVERGED: converged,
    }
    status = jnp.select(list(endings.values()), list(endings), Status.BUDGET_SPENT)
    return make_result(
        x=plan.layout.unflatten(x),
        value=plan.sign * value,
        value_error=jnp.where(finite, error, jnp.nan),
        evaluations=ending.evaluations,
        success=plan.valid & finite & (plan.target is None or reached),
        history=None if plan.marks is None else _history(plan, history, x, value),
        state=state,
        status=status.astype(jnp.int32),
        improved=finite & jnp.any(x != plan.x0) & ~_start_stands(plan, state, ending),
        violation=None if repairer is None else repairer.violation(x),
        flat=x if plan.task.constrained else None,
    )


def _answer(plan: Plan, state: State, ending: Ending) -> tuple[Float[Array, " d"], Array, Array]:
    """The point to report, with its value and that value's standard error."""
    verdict, measured = ending.verdict, jnp.asarray(ending.measured)
    value = jnp.where(measured, verdict.value, ending.estimate)
    is_known = ending.exact & (measured | (ending.stopped & plan.default_confirm))
    use_lowest = measured & jnp.isnan(verdict.value)
    if not plan.algorithm.traits.constrained:
        # Without noise no value is lucky, so the lowest one seen may stand.
        is_better = _no_better_than_start(state, value, measured)
        if plan.default_confirm:
            is_better |= ~measured | (state.best_value < value)
        use_lowest |= is_better & jnp.logical_not(ending.noisy)
    x, value = select(use_lowest, (state.best_x, state.best_value), (verdict.x, value))
    if plan.feasible is not None:
        value = jnp.where(plan.feasible, value, jnp.nan)
    return x, value, jnp.where(is_known, 0, verdict.error)


def _no_better_than_start(state: State, value: Array, measured: Array) -> Bool[Array, ""]:
    """Whether the start has an exact value, and the method's answer is not shown to beat it."""
    assert state.start_value is not None
    unbeaten = ~measured & (state.best_value >= state.start_value)
    return jnp.isfinite(state.start_value) & ((value >= state.start_value) | unbeaten)


def _start_stands(plan: Plan, state: State, ending: Ending) -> Bool[Array, ""]:
    """Whether noisy values at `x0` fail to show that the answer is better."""
    verdict = ending.verdict
    assert state.start_value is not None
    unbeaten = verdict.unbeaten_start if plan.selects else verdict.value >= state.start_value
    # The search starts elsewhere if x0 is infeasible, or if a known point is better.
    return ending.noisy & unbeaten & jnp.all(state.task.x0 == plan.x0)


def _history(plan: Plan, columns: Any, x: Float[Array, " d"], value: Array) -> History:
    points, values, lowest = columns
    return History(
        evaluations=jnp.asarray(plan.marks),
        x=plan.layout.unflatten(points.at[-1].set(x)),
        value=plan.sign * values.at[-1].set(value),
        best_value=plan.sign * lowest,
    )
