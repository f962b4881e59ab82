"""Small operations on pytrees that methods and drivers share."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.core.fields import is_traced

P = ParamSpec("P")
T = TypeVar("T")

_MOST_WHERES = 24


def select(condition: Bool[Array, ""] | bool, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees of one structure."""
    if isinstance(condition, bool):
        return if_true if condition else if_false
    firsts, structure = jax.tree.leaves(if_true), cast(Any, jax.tree.structure(if_true))
    pairs = list(zip(firsts, structure.flatten_up_to(if_false), strict=True))
    alike = {i: (a, b) for i, (a, b) in enumerate(pairs) if a is not b and _are_alike(a, b)}
    chosen: dict[int, Any] = {}
    # Each `where` compiles to a kernel, and a branch to none. Under vmap they are the same.
    if len(alike) > _MOST_WHERES and jnp.ndim(condition) == 0:
        leaves = jax.lax.cond(condition, _first, _second, *zip(*alike.values(), strict=True))
        chosen = dict(zip(alike, leaves, strict=True))
    return structure.unflatten(
        chosen[i] if i in chosen else a if a is b else jnp.where(condition, a, b)
        for i, (a, b) in enumerate(pairs)
    )


def _are_alike(a: Any, b: Any) -> bool:
    return isinstance(a, jax.Array) and isinstance(b, jax.Array) and jax.typeof(a) == jax.typeof(b)


def _first(a: T, b: T) -> T:
    return a


def _second(a: T, b: T) -> T:
    return _hidden(b)


def lowest_row(
    x: Float[Array, "b d"], values: Float[Array, " b"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The first point with the lowest value, and that value."""
    # Under vmap an index becomes a gather, which costs far more than a select.
    if len(x) <= 2:
        return select(values[-1] < values[0], (x[-1], values[-1]), (x[0], values[0]))
    return x[jnp.argmin(values)], jnp.min(values)


def floats_as_leaves(tree: T) -> T:
    """Turn Python floats into arrays, so that `filter_jit` does not recompile for new values."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if type(leaf) is float else leaf, tree)


def cast_floats(tree: T, dtype: np.dtype[Any]) -> T:
    """Give every float leaf the run's precision."""

    def cast(leaf: Any) -> Any:
        is_float = type(leaf) is float or eqx.is_inexact_array(leaf)
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


def jit_when_eager(fn: Callable[P, T]) -> Callable[P, T]:
    """Compile `fn` when it is called outside a trace. Inside one, a nested jit only costs time."""
    compiled = eqx.filter_jit(fn)

    @functools.wraps(fn)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_traced(args, kwargs):
            return fn(*args, **kwargs)
        return compiled(*floats_as_leaves(args), **kwargs)

    return call


def once(tree: T) -> T:
    """Return `tree`, computed once.

    XLA's CPU compiler otherwise repeats a cheap sum in every element that depends on it, which
    can make a step, and its compilation, many times slower. It cannot fuse across a branch.
    """
    if jax.default_backend() != "cpu":
        return tree
    return jax.lax.cond(_hidden(True), _same, _hidden, tree)


def _same(tree: T) -> T:
    return tree


def _hidden(tree: T) -> T:
    """`tree`, though XLA cannot tell until it is too late to drop a branch. It costs no kernel."""
    return jax.tree.map(jax.lax.optimization_barrier, tree)
