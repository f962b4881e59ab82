"""Reading the ways in which users spell constraints."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from randjax.checks.fields import is_traced
from randjax.storage.fingerprint import describe_value
from randjax.variables.layout import Layout
from randjax.variables.markers import Choice

# A repair solves dense quadratic programs, whose cost grows with the cube of the dimension.
_LARGEST_DIM = 1000


class Part(NamedTuple):
    """`lower <= rule(x) <= upper`, where `rule` is a function of the point, or a matrix."""

    rule: Any
    lower: Any
    upper: Any


def read_parts(constraints: Any, layout: Layout) -> list[Part]:
    """Check the user's `constraints`."""
    if constraints is None:
        return []
    items = constraints if isinstance(constraints, list | tuple) else [constraints]
    if items and layout.dim > _LARGEST_DIM:
        raise ValueError(
            f"constraints work with up to {_LARGEST_DIM:,} coordinates, and x0 has {layout.dim:,}. "
            "Use bounds, or a change of variables such as a softmax."
        )
    return [_read_part(item, layout) for item in items]


def describe_constraints(constraints: Any) -> Any:
    """Their code, matrices and limits as JSON, to notice when a stored problem is redefined."""
    if isinstance(constraints, list | tuple):
        return [describe_constraints(item) for item in constraints]
    names = [name for name in ("A", "fun", "lb", "ub") if hasattr(constraints, name)]
    return describe_value([getattr(constraints, name) for name in names] or constraints)


def _read_part(item: Any, layout: Layout) -> Part:
    if all(hasattr(item, name) for name in ("A", "lb", "ub")):
        return Part(_read_matrix(item.A, layout), *_read_sides(item))
    if all(hasattr(item, name) for name in ("fun", "lb", "ub")) and callable(item.fun):
        return Part(item.fun, *_read_sides(item))
    if isinstance(item, Mapping) and callable(item.get("fun")):
        kind = str(item.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"A constraint's type must be 'eq' or 'ineq', got {kind!r}.")
        args = () if item.get("args") is None else item["args"]
        rule = _with_args(item["fun"], args) if len(args) else item["fun"]
        return Part(rule, np.zeros(()), np.array(0.0 if kind == "eq" else np.inf))
    if callable(item):
        return Part(item, np.array(-np.inf), np.zeros(()))
    hint = " Give a Bounds as bounds=." if hasattr(item, "lb") else ""
    raise TypeError(
        "constraints must be a function g, feasible where g(x) <= 0, SciPy's LinearConstraint or "
        f"NonlinearConstraint, or a list of them; got {item!r}.{hint}"
    )


def _with_args(fn: Callable[..., Any], args: Any) -> Callable[[Any], Any]:
    return lambda x: fn(x, *args)


def _read_sides(item: Any) -> tuple[Any, Any]:
    if is_traced(item.lb, item.ub):
        return jnp.asarray(item.lb).ravel(), jnp.asarray(item.ub).ravel()
    lower, upper = (np.asarray(side, float).ravel() for side in (item.lb, item.ub))
    fits = lower.size == upper.size or 1 in (lower.size, upper.size)
    if not fits or not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
        raise ValueError(
            f"Nothing satisfies a {type(item).__name__} with lb = {item.lb} and ub = {item.ub}."
        )
    return lower, upper


def _read_matrix(matrix: Any, layout: Layout) -> np.ndarray:
    matrix = np.atleast_2d(
        np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, float)
    )
    names = layout.names()
    if matrix.ndim != 2 or matrix.shape[1] != layout.dim or not np.isfinite(matrix).all():
        order = ", ".join(names[slot.leaf] for slot in layout.slots[:20])
        raise ValueError(
            f"A LinearConstraint needs a finite matrix with a column for each of the {layout.dim} "
            f"coordinates, in the order {order}; got one of shape {matrix.shape}."
        )
    for slot in layout.slots:
        marker = layout.markers.get(slot.leaf)
        if isinstance(marker, Choice) and not marker.is_scalar and slot.of(matrix).any():
            raise ValueError(
                f"The options of {names[slot.leaf]} are not single numbers, so its columns in a "
                "LinearConstraint must be zero. Write the constraint as a function."
            )
    return matrix
