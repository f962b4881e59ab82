"""Which leaves of `x0` are searched. No number is left out in silence."""

import collections
import dataclasses
import numbers
import sys
import types
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from randjax.checks.fields import has_hyperparameters

# It stands for a marker in the tree that `searched_leaves` is given.
MARKED = np.zeros(())


def is_plain_number(node: Any) -> bool:
    """Whether `node` is a scalar with no dtype of its own, or a NumPy scalar."""
    if isinstance(node, jax.core.Tracer):  # what `jit` makes of a Python number
        return node.shape == () and jax.typeof(node).weak_type
    return isinstance(node, int | float | np.integer | np.floating) and not isinstance(node, bool)


def is_model(node: Any) -> bool:
    """Whether `node` is an Equinox module, or a module or variable of Flax NNX."""
    nnx = sys.modules.get("flax.nnx")
    if isinstance(node, eqx.Module):
        return True
    return nnx is not None and isinstance(node, nnx.Module | nnx.Variable)


def searched_leaves(x0: PyTree) -> list[bool]:
    """For each leaf, whether it is searched."""
    flags: list[bool] = []
    for path, node in jax.tree.leaves_with_path(x0, is_leaf=is_model):
        leaves = jax.tree.leaves(node)
        if any(eqx.is_array_like(leaf) and jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError("x0 must be real: split complex values into real and imaginary parts.")
        if not is_model(node):
            flags.append(_is_real(node))
            if not flags[-1]:
                _check_left_out(f"x0{jax.tree_util.keystr(path)}", node)
        elif has_hyperparameters(node) and any(leaf is MARKED for leaf in leaves):
            # The method's other numbers have limits, which the search would not know.
            flags.extend(leaf is MARKED for leaf in leaves)
        elif any(map(eqx.is_inexact_array, leaves)):
            # Beside arrays, a module's Python floats are settings, such as a dropout rate.
            flags.extend(_parameters(node, eqx.is_inexact_array))
        else:
            flags.extend(_parameters(node, lambda leaf: isinstance(leaf, float)))
    return flags


def _parameters(model: Any, is_float: Any) -> list[bool]:
    """Flag a model's floats, less those in NNX variables that are not parameters."""
    nnx = sys.modules.get("flax.nnx")
    variable, parameter = ((), ()) if nnx is None else (nnx.Variable, nnx.Param)
    return [
        is_float(leaf) and (isinstance(part, parameter) or not isinstance(part, variable))
        for part in jax.tree.leaves(model, is_leaf=lambda node: isinstance(node, variable))
        for leaf in jax.tree.leaves(part)
    ]


def _is_real(leaf: Any) -> bool:
    if eqx.is_array(leaf):
        return any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer))
    return is_plain_number(leaf)


def _check_left_out(name: str, leaf: Any) -> None:
    kind = type(leaf).__name__
    if _is_foreign_numbers(leaf):
        raise TypeError(
            f"{name} is of type {kind}, whose numbers cannot be searched. Convert it with "
            "np.asarray(..., float), or pass it through args if it is a constant."
        )
    if _holds_floats(leaf):
        warnings.warn(
            f"{name} is of type {kind}, which is no pytree, so its numbers are not searched. Make "
            "it a dict, a NamedTuple or an Equinox module, or pass it through args.",
            stacklevel=2,
        )


def _is_foreign_numbers(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray) and leaf.dtype.hasobject:
        return any(isinstance(item, numbers.Number) for item in leaf.flat)
    if eqx.is_array_like(leaf) or isinstance(leaf, type):  # flags, keys and dtypes
        return False
    signs = ("__array__", "__float__", "typecode", "toarray")
    return any(hasattr(type(leaf), sign) for sign in signs)


def _holds_floats(leaf: Any) -> bool:
    if dataclasses.is_dataclass(leaf) and not isinstance(leaf, type):
        items = [getattr(leaf, field.name, None) for field in dataclasses.fields(leaf)]
    elif isinstance(leaf, types.SimpleNamespace):
        items = list(vars(leaf).values())
    elif isinstance(leaf, collections.abc.Mapping):
        items = list(leaf.values())
    elif isinstance(leaf, list | tuple | set | frozenset | collections.deque):
        items = list(leaf)
    else:
        return False
    return any(map(eqx.is_inexact_array_like, jax.tree.leaves(items)))
