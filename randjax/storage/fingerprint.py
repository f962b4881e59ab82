"""Plain descriptions of settings, which tell whether a stored run is the one being asked for.

Checkpoints and results folders hold this text, so a change to it is a change of their formats.
"""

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
import jax
import numpy as np

from randjax.checks.keys import is_key

_LONGEST_SPELT_OUT = 16


def digest(data: str | bytes) -> str:
    """A short, stable hash."""
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:12]


def describe_fields(module: Any) -> dict[str, Any]:
    """A method's hyperparameters as JSON values. An inner method's have dotted names."""
    return {name[1:]: describe_value(value) for name, value in flat_settings("", module) if name}


def flat_settings(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """`value` and every field within it, by dotted name. A record stands as its class's name."""
    for path, part in _walk(name, value):
        if _is_record(part):
            yield path, type(part).__name__
        else:
            yield path, f"{len(part)} parts" if _holds_records(part) else part


def nested_fields(record: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a dataclass and of the dataclasses within it, by dotted path."""
    return ((path, part) for path, part in _walk("", record) if path)


def _walk(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    yield name, value
    if _is_record(value):
        for field in dataclasses.fields(value):
            yield from _walk(f"{name}.{field.name}", getattr(value, field.name))
    elif _holds_records(value):
        for i, item in enumerate(value):
            yield from _walk(f"{name}[{i}]", item)


def _holds_records(value: Any) -> bool:
    return isinstance(value, list | tuple) and any(map(_is_record, value))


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


def as_text(value: Any) -> str:
    """`value` as one line, the form in which a checkpoint keeps its settings."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(as_text, value))}]"
    if not eqx.is_array_like(value):
        return (
            value if isinstance(value, str) else "None" if value is None else type(value).__name__
        )
    if is_key(value):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.size <= _LONGEST_SPELT_OUT or array.dtype.hasobject:
        return str(array.tolist())
    return f"{array.size} values with SHA-256 {hashlib.sha256(array.tobytes()).hexdigest()[:16]}"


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
