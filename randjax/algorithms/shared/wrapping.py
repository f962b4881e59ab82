"""Control flow that stays cheap and safe under `vmap`, for wrappers and phased methods."""

import dataclasses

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


def elapsed(own: Float[Array, ""], task: Task) -> Float[Array, ""]:
    """The run's evaluations so far, given the method's `own`."""
    return own if task.spent is None else own + task.spent.astype(own.dtype)


def as_batch(proposal: Float[Array, "b d"] | Batch) -> Batch:
    """What a `propose` hook returned, as a batch with a mask."""
    batch = proposal if isinstance(proposal, Batch) else Batch(proposal)
    mask = jnp.ones(len(batch.x), bool) if batch.mask is None else batch.mask
    return dataclasses.replace(batch, mask=mask)
