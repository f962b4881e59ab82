"""What the wrappers share: reading an inner method, and running a part of a step only if due."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax import registry
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch, State
from randjax.core.task import MAX_BUDGET

T = TypeVar("T")


def read_method(method: Any) -> Algorithm:
    """The method that a wrapper was given, by name or as an object."""
    if isinstance(method, str):
        return registry.make(method)
    if isinstance(method, Algorithm):
        return method
    hint = f" Call it first: {method.__name__}()." if isinstance(method, type) else ""
    if isinstance(method, list | tuple):
        hint = " To run several in turn, write chain(first, second)."
    raise TypeError(f"method must be a registered name or an Algorithm, got {method!r}.{hint}")


def when(condition: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """`change(value)` if the condition holds, else `value`.

    Under vmap a `lax.cond` always runs both branches. A loop is skipped if no seed needs it.
    """
    return jax.lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.zeros((), bool), change(carry[1])),
        (condition, value),
    )[1]


def once(tree: T) -> T:
    """Return `tree`, computed once.

    XLA's CPU compiler otherwise repeats a cheap sum in every element that depends on it, which
    can make a step, and its compilation, many times slower. It cannot fuse across a branch.
    """
    if jax.default_backend() != "cpu":
        return tree
    blank = functools.partial(jax.tree.map, jnp.zeros_like)
    return jax.lax.cond(jax.lax.optimization_barrier(True), lambda same: same, blank, tree)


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
