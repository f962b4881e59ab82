"""Between a method's proposal and its evaluation: repair the points, and free some rows.

A free row gets its value without a call: a repeat's is recalled, and an infeasible one's is `inf`.
On the host a driver does this itself, since the constraints there are not JAX's.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.core.constraints.repair import Repairer
from randjax.core.state import Batch, Guide, State


class Screened(NamedTuple):
    """The points for the method, the rows to evaluate, the free ones, and the repairs' lengths."""

    x: Float[Array, "b d"]
    mask: Bool[Array, " b"]
    free: Bool[Array, " b"] | None
    distance: Float[Array, " b"] | None


def is_screened(state: State) -> bool:
    """Whether rows may be free. A wrapper's inner run leaves that to the outermost."""
    return state._origin is not None and not state.task.is_plain


def repairer_of(state: State) -> Repairer | None:
    """What repairs this run's points within its program, if anything does."""
    constraints = state._constraints
    return None if constraints is None else Repairer(constraints, state._layout, state.task)


def screen(
    state: State,
    x: Float[Array, "b d"],
    mask: Bool[Array, " b"],
    guide: Guide | None,
) -> Screened:
    """Decide what becomes of each row that a method has asked for."""
    if not is_screened(state):
        return Screened(x, mask, None, None)
    task, paid = state.task, mask
    distance = jnp.zeros(len(x), task.dtype) if task.constrained else None
    if (repairer := repairer_of(state)) is not None:
        repaired = jax.vmap(repairer.repair, (0, None))(x, guide)
        x = jnp.where(repaired.x == task.snap(x), task.clip(x), repaired.x)
        paid, distance = mask & repaired.feasible, repaired.distance
    if state._recall is not None:
        paid &= ~state._recall.repeats(task.snap(x), paid)
    return Screened(x, paid, mask & ~paid, distance)


def complete(
    state: State, batch: Batch, x: Float[Array, "b d"], values: Float[Array, " b"]
) -> tuple[State, Float[Array, " b"]]:
    """Give the free rows their values, and remember the others'."""
    if state._recall is not None:
        assert batch._free is not None
        recall, recalled = state._recall.exchange(state.task.snap(x), values, batch.mask)
        return dataclasses.replace(state, _recall=recall), jnp.where(batch._free, recalled, values)
    if state._constraints is not None:
        return state, jnp.where(batch.mask, values, jnp.inf)
    return state, values
