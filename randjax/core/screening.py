"""Between a method's proposal and its evaluation: repair the points, and free some rows.

A free row gets its value without a call. A repeat gets the earlier value, and a point that cannot
be made feasible gets `inf`. The traced loop screens within its program. The stepwise loop calls
`screen` from Python, since its step must not hold the user's constraints.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.core.constraints.feasible_set import FeasibleSet
from randjax.core.constraints.repair import Repairer
from randjax.core.recent_values import RecentValues
from randjax.core.state import Batch, Guide, State
from randjax.core.task import Task
from randjax.variables.markers.marker import namespace


class Screened(NamedTuple):
    """What becomes of a batch.

    Attributes:
        x: The points as the method will see them.
        mask: The rows to evaluate.
        free: The other rows that the method asked for, or `None` if there can be none.
        repeated: Those of them whose value is known.
        distance: Under constraints, how far each point was moved.
    """

    x: Float[Array, "b d"]
    mask: Bool[Array, " b"]
    free: Any
    repeated: Any
    distance: Any


def screen(
    task: Task,
    x: Any,
    mask: Any,
    repair: Callable[[Any], tuple[Any, Any, Any]] | None,
    repeats: Callable[[Any, Any], Any] | None,
) -> Screened:
    """Decide what becomes of each row that a method has asked for, in NumPy or in JAX.

    Args:
        repair: From points to the repaired ones, whether each is feasible, and its distance.
        repeats: From points and a mask to the rows in it whose value is known.
    """
    xp, paid = namespace(x, task), mask
    distance = xp.zeros(len(x), task.dtype) if task.constrained else None
    if repair is not None:
        moved, feasible, distance = repair(x)
        lower, upper = (side[None] for side in task.bounds) if task.bounds else (None, xp.inf)
        # A discrete coordinate that the repair has left alone stays as it was proposed.
        x, paid = xp.where(moved == task.snap(x), xp.clip(x, lower, upper), moved), mask & feasible
    repeated = xp.zeros_like(mask) if repeats is None else repeats(task.snap(x), paid)
    paid = paid & ~repeated
    return Screened(x, paid, mask & ~paid, repeated, distance)


def equip(state: State, constraints: FeasibleSet | None, *, caches: bool = False) -> State:
    """Let a state repair its own points into `constraints`, and spare repeats if it `caches`."""
    recent = RecentValues.empty(state.task) if caches else state._recall
    return dataclasses.replace(state, _constraints=constraints, _recall=recent)


def is_screened(state: State) -> bool:
    """Whether rows may be free. A wrapper's inner run leaves that to the outermost."""
    return state._origin is not None and not state.task.is_plain


def repairer_of(state: State) -> Repairer | None:
    """What repairs this run's points within its program, if anything does."""
    constraints = state._constraints
    return None if constraints is None else Repairer(constraints, state._layout, state.task)


def screen_in_program(
    state: State, x: Float[Array, "b d"], mask: Bool[Array, " b"], guide: Guide | None
) -> Screened:
    """`screen`, with the constraints and the recent values that the state holds."""
    if not is_screened(state):
        return Screened(x, mask, None, None, None)
    repairer, recent = repairer_of(state), _recent_values(state)

    def repair(points: Float[Array, "b d"]) -> Any:
        assert repairer is not None
        return jax.vmap(repairer.repair, (0, None))(points, guide)[:3]

    repeats = None if recent is None else recent.repeats
    return screen(state.task, x, mask, None if repairer is None else repair, repeats)


def complete(
    state: State, batch: Batch, x: Float[Array, "b d"], values: Float[Array, " b"]
) -> tuple[State, Float[Array, " b"]]:
    """Give the rows that `screen_in_program` has freed their values, and remember the others'."""
    if (recent := _recent_values(state)) is not None:
        assert batch._free is not None
        recent, known = recent.exchange(state.task.snap(x), values, batch.mask)
        return dataclasses.replace(state, _recall=recent), jnp.where(batch._free, known, values)
    if state._constraints is not None:
        return state, jnp.where(batch.mask, values, jnp.inf)
    return state, values


def _recent_values(state: State) -> RecentValues | None:
    """Only a repaired point can be looked up, so whoever repairs a batch also finds its repeats."""
    return None if state.task.constrained and state._constraints is None else state._recall
