"""From a finished search to a `Result`: which point to measure, and what to report."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from randjax.compiler.control_flow import select
from randjax.core import screening, transitions
from randjax.core.result import History, Result, Status
from randjax.core.state import State
from randjax.drivers.plan import Plan


class Values(enum.Enum):
    """What is known about the objective's noise."""

    NOISY = enum.auto()
    PRESUMED_EXACT = enum.auto()  # None was declared or seen, but no test has ruled it out.
    EXACT = enum.auto()


class Tally(NamedTuple):
    """Fresh measurements of one point: how many were finite, their mean and their scatter.

    The scatter is the root of the summed squared deviations, since the squares may overflow.
    """

    x: Float[Array, " d"]
    finite: Int[Array, ""]
    mean: Float[Array, ""]
    scatter: Float[Array, ""]

    @classmethod
    def of(cls, x: Any) -> "Tally":
        """No measurements yet. The tally is kept in NumPy or in JAX, as `x` is."""
        xp = _namespace(x)
        return cls(x, xp.zeros((), np.int32), xp.zeros((), x.dtype), xp.zeros((), x.dtype))

    def aim(self, made: Any, count: Any, lowest_x: Any) -> "Tally":
        """Choose the point for the next of `count` measurements, after `made` of them.

        An answer that gives nothing finite yields the second half to the lowest point seen.
        """
        hopeless = (self.finite == 0) & (made >= first_half(count))
        return self._replace(x=_namespace(self.x).where(hopeless, lowest_x, self.x))

    def add(self, value: Any) -> "Tally":
        """Welford's update, which passes over a value that is not finite."""
        xp = _namespace(self.x)
        finite = xp.isfinite(value)
        count = self.finite + finite.astype(np.int32)
        deviation = xp.where(finite, value - self.mean, 0)
        weight = 1 / xp.maximum(count, 1).astype(self.x.dtype)
        scatter = xp.hypot(self.scatter, deviation * xp.sqrt(1 - weight))
        return Tally(self.x, count, self.mean + weight * deviation, scatter)


def first_half(count: Any) -> Any:
    """How many of `count` measurements are sure to go to the method's own answer."""
    return (count + 1) // 2


def _namespace(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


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
    values: Values,
    stopped: Any = False,
) -> Result:
    """Assemble the result, in the user's sign, after `measured` confirming evaluations."""
    count = tally.finite.astype(estimate.dtype)
    x = tally.x
    value = jnp.where(measured > 0, tally.mean, estimate)
    error = jnp.where(count > 1, tally.scatter / jnp.sqrt(count * (count - 1)), jnp.nan)
    use_lowest: Bool[Array, ""] = (measured > 0) & (count == 0)
    if values is Values.EXACT:
        error = jnp.where((measured > 0) | (stopped & plan.default_confirm), 0, error)
    if values is not Values.NOISY and not plan.algorithm.traits.constrained:
        # Without noise no value is lucky, so the lowest one seen may stand.
        if plan.default_confirm:
            use_lowest |= (measured == 0) | (state.best_value < value)
        use_lowest |= _no_better_than_start(state, value, measured)
    x, value = select(use_lowest, (state.best_x, state.best_value), (x, value))

    if plan.feasible is not None:
        value = jnp.where(plan.feasible, value, jnp.nan)

    finite, repairer = jnp.isfinite(value), screening.repairer_of(state)
    reached = plan.reached(state)
    if plan.target is not None:
        reached |= (count > 0) & (value <= plan.target)
    converged = transitions.converged(plan.algorithm, state)
    endings = {
        Status.INVALID_INPUT: ~jnp.asarray(plan.valid),
        **({} if plan.feasible is None else {Status.INFEASIBLE: ~jnp.asarray(plan.feasible)}),
        Status.NO_FINITE_VALUE: ~finite,
        Status.TARGET_REACHED: reached,
        Status.STOPPED: stopped,
        Status.STALLED: converged & transitions.collapsed(plan.algorithm, state),
        Status.CONVERGED: converged,
    }
    status = jnp.select(list(endings.values()), list(endings), Status.BUDGET_SPENT)
    return Result(
        x=plan.layout.unflatten(x),
        value=plan.sign * value,
        value_error=jnp.where(finite, error, jnp.nan),
        evaluations=state.evaluations + measured,
        success=plan.valid & finite & (plan.target is None or reached),
        history=None if plan.marks is None else _history(plan, checkpoints, x, value),
        state=state,
        _status=status.astype(jnp.int32),
        improved=finite & jnp.any(x != plan.x0),
        _violation=None if repairer is None else repairer.violation(x),
        _flat=x if plan.task.constrained else None,
    )


def _no_better_than_start(state: State, value: Array, measured: Any) -> Bool[Array, ""]:
    """Whether the start was measured, and the method's answer is not shown to beat it."""
    assert state.start_value is not None
    unbeaten = (measured == 0) & (state.best_value >= state.start_value)
    return jnp.isfinite(state.start_value) & ((value >= state.start_value) | unbeaten)


def _history(plan: Plan, checkpoints: Any, x: Float[Array, " d"], value: Array) -> History:
    points, values, lowest = checkpoints
    return History(
        evaluations=jnp.asarray(plan.marks),
        x=plan.layout.unflatten(points.at[-1].set(x)),
        value=plan.sign * values.at[-1].set(value),
        best_value=plan.sign * lowest,
    )
