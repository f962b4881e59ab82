"""Reading `known=`: evaluations from before the run."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from randjax.checks.fields import is_traced
from randjax.core.task import Task
from randjax.objectives.values import real_array
from randjax.variables.columns import Variable, column_names, variables
from randjax.variables.labels import is_pandas
from randjax.variables.layout import Layout

_FEWEST_ROWS = 8

Known = tuple[Float[Array, "n d"], Float[Array, " n"]]


def read_known(known: Any, layout: Layout, task: Task) -> Known | None:
    """Return flat points and their values, or `None` if there are none."""
    if known is None:
        return None
    if is_pandas(known) and known.ndim == 2:
        if "value" not in known.columns:
            raise ValueError(
                f"known needs a column named 'value', but has {list(known.columns)[:20]}. Rename "
                "one, or give (frame, values)."
            )
        known = known, known["value"]
    if not isinstance(known, tuple | list) or len(known) != 2:
        raise TypeError(
            "known must be (points, values), or a data frame from randjax.read_evaluations; got "
            f"a {type(known).__name__}."
        )
    values = _numbers(known[1])
    if values is None or values.shape[1:] not in ((), (1,)) or not values.ndim:
        raise ValueError(
            "known must be (points, values), with one real value for each point, and NaN for one "
            "that failed. For a single evaluation, write ([point], [value])."
        )
    if not len(values) and not np.size(jax.tree.leaves(known[0])):
        return None
    points = _flat_points(known[0], layout, len(values))
    if not is_traced(points, task):
        with np.errstate(over="ignore"):
            _check_points(points.astype(task.dtype), task)
    return points, values.ravel()


def padded(points: Any, values: Any, dtype: np.dtype[Any]) -> Known:
    """Add rows of NaN up to a power of two, so that few shapes are ever compiled."""
    xp: Any = jnp if is_traced(points, values) else np
    extra = max(_FEWEST_ROWS, 1 << (len(values) - 1).bit_length()) - len(values)
    with np.errstate(over="ignore"):
        points, values = xp.asarray(points, dtype), xp.asarray(values, dtype)
    points = xp.pad(points, ((0, extra), (0, 0)), constant_values=np.nan)
    return points, xp.pad(values, (0, extra), constant_values=np.nan)


def _numbers(value: Any) -> Any:
    return jnp.asarray(value) if is_traced(value) else real_array(value)


def _flat_points(points: Any, layout: Layout, count: int) -> Any:
    if is_pandas(points) and points.ndim == 2:
        unnamed: list[Variable] = [("x", (layout.dim,))]  # as in the oldest checkpoints
        for names in (variables(layout), unnamed):
            if set(columns := column_names(names)) <= set(points.columns) and len(points) == count:
                if layout.markers:
                    return _from_columns([points[name] for name in columns], layout)
                return points[columns].to_numpy(float, na_value=np.nan)
    problems: list[ValueError] = []
    readings = [_flatten(points, layout, (count,), problems)]
    if isinstance(points, list | tuple) and len(points) == count:
        rows = [_flatten(point, layout, (), problems) for point in points]
        if all(row is not None for row in rows):
            readings.append(_numbers(rows))
    readings = [reading for reading in readings if reading is not None]
    if not readings and problems:
        raise ValueError(f"known does not fit x0's markers. {problems[-1]}")
    if not readings:
        raise ValueError(
            f"known has {count} values, so it needs {count} points: a list of points like x0, or "
            f"x0's structure with a leading axis of {count}, or a data frame with the columns "
            f"{column_names(variables(layout))[:20]}."
        )
    if not is_traced(readings) and not np.array_equal(readings[0], readings[-1], equal_nan=True):
        other = "tuple" if isinstance(points, list) else "list"
        raise ValueError(
            "known's points can be read as a list of points, or as x0's structure with a leading "
            f"axis. Give them as a {other} of points."
        )
    return readings[0]


def _from_columns(columns: list[Any], layout: Layout) -> Any:
    parts = []
    for slot in layout.slots:
        marker, own = layout.markers.get(slot.leaf), columns[slot.start : slot.stop]
        if marker is None:
            parts.append(np.array([column.to_numpy(float, na_value=np.nan) for column in own]).T)
        else:
            numbers = np.array([[marker.numbers(value) for value in column] for column in own]).T
            coordinates = marker.encode(numbers.reshape(-1, *slot.shape))
            parts.append(coordinates.reshape(-1, len(own)))
    return np.concatenate(parts, axis=1, dtype=float)


def _flatten(
    tree: Any, layout: Layout, leading: tuple[int, ...], problems: list[ValueError]
) -> Any:
    """The flat form of `tree`, or `None` unless it is `x0` with these leading axes.

    What a marker objects to is added to `problems`.
    """
    try:
        leaves = layout.treedef.flatten_up_to(tree)
    except (TypeError, ValueError):
        return None
    labels, parts = dict(layout.labels), []
    for slot in layout.slots:
        leaf = leaves[slot.leaf]
        if slot.leaf in labels:
            if leading and isinstance(leaf, list | tuple):
                leaf = [labels[slot.leaf].align("known", row) for row in leaf]
            leaf = labels[slot.leaf].align("known", leaf)
        if (marker := layout.markers.get(slot.leaf)) is not None:
            try:
                leaf = marker.encode(marker.numbers(leaf))
            except ValueError as problem:
                problems.append(problem)
                return None
        part = _numbers(leaf)
        shapes = (slot.shape, (), (1,)) if slot.stop - slot.start == 1 else (slot.shape,)
        if part is None or part.shape not in [leading + shape for shape in shapes]:
            return None
        parts.append(part.reshape(*leading, slot.stop - slot.start))
    return (jnp if is_traced(parts) else np).concatenate(parts, axis=-1)


def _check_points(points: Float[np.ndarray, "n d"], task: Task) -> None:
    finite = np.isfinite(points).all(axis=1)
    if not finite.all():
        raise ValueError(f"known's points must be finite, but point {np.argmin(finite)} is not.")
    if task.bounds is not None:
        outside = ((points < task.bounds[0]) | (points > task.bounds[1])).any(axis=1).sum()
        if outside:
            warnings.warn(
                f"{outside} of the {len(points)} known points lie outside the bounds, and are "
                "not used.",
                stacklevel=2,
            )
