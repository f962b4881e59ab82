"""A method's own quantities: the fields and properties of its state, found by name."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from randjax.checks.keys import is_key
from randjax.checks.names import unknown_name
from randjax.core.algorithm import Algorithm
from randjax.core.solver import Solver
from randjax.experiments.grid.cells import COLUMNS

_ROOT = "state"


def read_record(
    record: str | Iterable[str] | None, methods: Mapping[str, Algorithm | Solver], dim: int
) -> tuple[str, ...]:
    """The names to record. Each must be some method's, unless a solver may report it."""
    given: Any = () if record is None else record
    listed = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) and name for name in listed):
        raise TypeError(f"record must list names, such as ['step_size']; got {record!r}.")
    names = tuple(dict.fromkeys(listed))
    for name in set(names) & set(COLUMNS):
        raise ValueError(f"record: {name!r} is a column of the results. Write '{_ROOT}.{name}'.")
    if not names:
        return names
    offered = {k: _paths(m, dim) for k, m in methods.items() if isinstance(m, Algorithm)}
    for name in names:
        found = [find(paths, name) for paths in offered.values()]
        if not any(found) and len(offered) == len(methods):
            known = {path.rpartition(".")[2] for paths in offered.values() for path in paths}
            raise ValueError(f"record: {unknown_name('quantity', name, known)}")
    return names


def quantities(state: Any) -> dict[str, Any]:
    """Every number or array in a method's state, by its dotted path."""
    found, waiting = {}, collections.deque([(_ROOT, state)])
    while waiting:
        path, node = waiting.popleft()
        if _is_numeric(node):
            found[path] = node
        waiting.extend((f"{path}.{name}", child) for name, child in _children(node))
    return found


def find(paths: Iterable[str], name: str) -> str | None:
    """The shortest of the paths that end in `name`. A `current_` form beside it goes first."""
    known = list(paths)
    matches = [path for path in known if f".{path}".endswith(f".{name}")]
    depth = min((path.count(".") for path in matches), default=0)
    nearest = [path for path in matches if path.count(".") == depth]
    if len(nearest) > 1:
        raise ValueError(f"record: {name!r} may be {' or '.join(nearest)}. Write one of those.")
    if not nearest:
        return None
    current = ".current_".join(nearest[0].rsplit(".", 1))
    return current if current in known else nearest[0]


def _paths(algorithm: Algorithm, dim: int) -> list[str]:
    def start() -> dict[str, Any]:
        return quantities(algorithm.init(jax.random.key(0), np.zeros(dim), (-1, 1)).method)

    return list(jax.eval_shape(start))


def _is_numeric(node: Any) -> bool:
    return eqx.is_array_like(node) and not is_key(node) and np.size(node) > 0


def _children(node: Any) -> Iterator[tuple[Any, Any]]:
    if isinstance(node, Mapping):
        yield from node.items()
    elif hasattr(node, "_fields") or dataclasses.is_dataclass(node):
        fields = getattr(node, "_fields", None) or [f.name for f in dataclasses.fields(node)]
        yield from ((name, getattr(node, name)) for name in fields)
        for name in dir(type(node)):
            is_property = isinstance(getattr(type(node), name, None), property)
            if is_property and name[0] != "_" and _is_numeric(value := _property(node, name)):
                yield name, value
    elif isinstance(node, Sequence) and not isinstance(node, str):
        yield from enumerate(node)


def _property(node: Any, name: str) -> Any:
    """Its value, or `None` if it raises, as one may that means nothing under these options."""
    try:
        return getattr(node, name)
    except Exception:
        return None
