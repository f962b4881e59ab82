"""Plain descriptions of methods and functions, which tell whether a folder's settings changed."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import math
import textwrap
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import numpy as np

from randjax.core.keys import is_key

_LONGEST_SPELT_OUT = 16


def digest(data: str | bytes) -> str:
    """A short, stable hash."""
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:12]


def describe_fields(module: Any) -> dict[str, Any]:
    """A method's hyperparameters as JSON values. An inner method's have dotted names."""
    return {
        name: value
        for field in dataclasses.fields(module)
        for name, value in _flatten(field.name, getattr(module, field.name))
    }


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if _is_record(value):
        yield name, type(value).__name__
        yield from ((f"{name}.{inner}", item) for inner, item in describe_fields(value).items())
    elif isinstance(value, list | tuple) and any(map(_is_record, value)):
        yield name, f"{len(value)} parts"
        for i, item in enumerate(value):
            yield from _flatten(f"{name}[{i}]", item)
    else:
        yield name, describe_value(value)


def _is_record(value: Any) -> bool:
    return dataclasses.is_dataclass(value) and not isinstance(value, type)


def describe_value(value: Any) -> Any:
    """`value` as strict JSON. Long arrays and functions become hashes."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | tuple):
        return [describe_value(item) for item in value]
    if isinstance(value, dict):
        return {str(name): describe_value(item) for name, item in value.items()}
    if eqx.is_array_like(value) and not is_key(value):
        array = np.asarray(value)
        if array.size > _LONGEST_SPELT_OUT:
            return f"{array.size} values with hash {digest(array.tobytes())}"
        if array.ndim:
            return [describe_value(item) for item in array]
        item = array.item()
        return item if isinstance(item, int | float) and math.isfinite(item) else str(item)
    if isinstance(value, type):
        return value.__name__
    if callable(value):
        # A schedule keeps its numbers in its closure, and its code belongs to a library.
        numbers = [f"{k}={v!r}" for k, v in _closure(value) if isinstance(v, int | float)]
        return f"{describe_code(value)}{'' if not numbers else ' with ' + ', '.join(numbers)}"
    return type(value).__name__


def _closure(fn: Any) -> Iterator[tuple[str, Any]]:
    if inspect.isfunction(fn):
        for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a variable that was never assigned
                yield name, cell.cell_contents


def describe_code(fn: Any) -> str:
    """A function's name, bound constants and a hash of its code, less comments and layout."""
    if isinstance(fn, functools.partial):
        bound = [*enumerate(fn.args), *fn.keywords.items()]
        numbers = [f"{k}={v!r}" for k, v in bound if isinstance(v, int | float)]
        return f"{describe_code(fn.func)} with {', '.join(numbers) or 'arguments'}"
    owner = fn if inspect.isroutine(fn) else type(fn)
    try:
        code = ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(owner))))
    except (OSError, SyntaxError, TypeError):
        return owner.__name__
    return f"{owner.__name__} (code {digest(code)})"
