"""Copying and comparing the objects in `x0`, so that an objective may change what it is given."""

import copy
from typing import Any

import jax
import numpy as np

from randjax.variables.labels import is_pandas


def own_copy(value: Any) -> Any:
    """A copy of data, such as a list, an array or a dataclass. Any other object stays itself.

    What Python can hash either cannot change, or is known by its identity, as a function, a
    connection or a plain instance is. A copy of that would not be the same value.
    """
    if isinstance(value, jax.Array) or _is_hashable(value):
        return value
    if type(value) in (list, tuple):
        return type(value)(map(own_copy, value))
    if type(value) is dict:
        return {name: own_copy(item) for name, item in value.items()}
    try:
        copied = copy.deepcopy(value)
    except (TypeError, copy.Error):  # It holds a lock, a file or the like.
        return value
    return copied if same(copied, value) else value


def same(a: Any, b: Any) -> bool:
    """Whether two objects are equal, even if they hold arrays or NaN."""
    if a is b:
        return True
    if type(a) is type(b):
        if isinstance(a, list | tuple):
            return len(a) == len(b) and all(map(same, a, b))
        if isinstance(a, dict):
            return a.keys() == b.keys() and all(same(a[name], b[name]) for name in a)
        if isinstance(a, np.ndarray | jax.Array):
            are_floats = all(jax.dtypes.issubdtype(x.dtype, np.floating) for x in (a, b))
            return np.array_equal(a, b, equal_nan=are_floats)
        if is_pandas(a):
            return a.equals(b)
    try:
        equal = a == b
    except (TypeError, ValueError):
        equal = None
    if isinstance(equal, bool | np.bool_):
        return bool(equal) or (_is_nan(a) and _is_nan(b))
    # They hold arrays, which have no single truth value, so their attributes decide.
    attributes = object.__getstate__(a) if type(a) is type(b) else None
    return attributes is not None and same(attributes, object.__getstate__(b))


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and value != value


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
