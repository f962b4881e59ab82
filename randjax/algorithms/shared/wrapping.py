"""Control flow that stays cheap and safe under `vmap`, for wrappers and phased methods."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET
from randjax.core.trees import once

T = TypeVar("T")


def when(condition: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`.

    Under vmap a `lax.cond` always runs both branches. A loop is skipped if no seed needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), change(carry[1])),
        (condition, value),
    )[1]


def tell_if(
    due: Bool[Array, ""], method: Algorithm, state: State, batch: Batch, values: Float[Array, " b"]
) -> State:
    """Tell an inner method the values of its batch, if it is due. Further values are padding."""
    due, values = once((due, values))

    def tell(state: State) -> State:
        return method.tell(state, batch, values[: len(batch.x)])[0]

    return jax.lax.cond(due, tell, lambda state: state, state)


def as_count(number: Float[Array, ""]) -> Int[Array, ""]:
    """The whole part of a number, from 1 to the largest budget."""
    return jnp.clip(number, 1, MAX_BUDGET).astype(jnp.int32)


def seed_by_seed(decompose: Callable[..., T], *arrays: Array) -> T:
    """Apply a LAPACK routine, to one seed at a time on a CPU.

    A batched call blocks one of XLA's threads until the others have helped it, so as many such
    calls at once as there are threads wait for each other for ever.
    """
    if jax.default_backend() != "cpu":
        return decompose(*arrays)
    return jax.custom_batching.sequential_vmap(lambda *each: decompose(*each))(*arrays)
