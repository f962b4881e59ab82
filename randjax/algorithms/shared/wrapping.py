"""Control flow that stays cheap and safe under `vmap`, for wrappers and phased methods."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.compiler.control_flow import fusion_barrier
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET, Task


def tell_if(
    due: Bool[Array, ""], method: Algorithm, state: State, batch: Batch, values: Float[Array, " b"]
) -> State:
    """Tell an inner method the values of its batch, if it is due. Further values are padding."""
    due, values = fusion_barrier((due, values))

    def tell(state: State) -> State:
        return method.tell(state, batch, values[: len(batch.x)])[0]

    return jax.lax.cond(due, tell, lambda state: state, state)


def horizon(spent: Float[Array, ""], task: Task) -> Float[Array, ""]:
    """The evaluations to plan for. A run with no end goes on beyond its task's budget."""
    budget = task.budget.astype(task.dtype)
    return jnp.where(spent > budget, 1.25 * spent, budget)


def as_count(number: Float[Array, ""]) -> Int[Array, ""]:
    """The whole part of a number, from 1 to the largest budget."""
    return jnp.clip(number, 1, MAX_BUDGET).astype(jnp.int32)
