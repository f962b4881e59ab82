"""Small operations on pytrees that methods and drivers share."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from randjax.cache.functions import cached_jit
from randjax.checks.fields import is_traced
from randjax.compiler.control_flow import select

P = ParamSpec("P")
T = TypeVar("T")


def lowest_row(
    x: Float[Array, "b d"], values: Float[Array, " b"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The first point with the lowest value, and that value."""
    # Under vmap an index becomes a gather, which costs far more than a select.
    if len(x) <= 2:
        return select(values[-1] < values[0], (x[-1], values[-1]), (x[0], values[0]))
    return x[jnp.argmin(values)], jnp.min(values)


def floats_as_leaves(tree: T) -> T:
    """Turn Python floats into arrays, so that new values do not compile a program again."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if type(leaf) is float else leaf, tree)


def cast_floats(tree: T, dtype: np.dtype[Any]) -> T:
    """Give every float leaf the run's precision."""

    def cast(leaf: Any) -> Any:
        is_float = type(leaf) is float or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


def jit_when_eager(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile `fn` when it is called outside a trace. Inside one, a nested jit only costs time."""
    compiled = cached_jit(fn)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args, kwargs):
            return fn(*args, **kwargs)
        return compiled(*floats_as_leaves(args), **kwargs)

    return call
