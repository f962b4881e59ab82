"""Deciding whether anything satisfies the linear constraints, within the ranges and integers."""

from typing import Any

import numpy as np

from randjax.checks.fields import is_traced
from randjax.core.constraints.reading import Part
from randjax.core.task import Task
from randjax.variables.layout import Layout
from randjax.variables.markers import Choice

# A limit on time would make the start depend on the machine.
_MOST_NODES = 10_000
_INFEASIBLE = 2


def solve_linear(parts: list[Part], task: Task, layout: Layout) -> Any:
    """Coordinates that satisfy the `LinearConstraint`s, or `x0` if that cannot be decided now.

    Raises if there are none. A choice counts as any number between its least and greatest option.
    """
    linear = [part for part in parts if not callable(part.rule)]
    if not linear or is_traced(linear, task, layout):
        return task.x0
    from scipy import optimize

    lower, upper = np.array(task.bounds or np.outer([-np.inf, np.inf], np.ones(task.dim)), float)
    whole = np.zeros(task.dim, bool)
    for slot in layout.slots:
        marker: Any = layout.markers.get(slot.leaf)
        place = slice(slot.start, slot.stop)
        if isinstance(marker, Choice):
            options = marker.table.astype(float) if marker.is_scalar else np.zeros(1)
            lower[place], upper[place] = options.min(), options.max()
            whole[place] = np.all(options == options.round())
        elif marker is not None:
            least = 0 if getattr(marker, "log", False) else -np.inf
            lower[place], upper[place] = (
                np.maximum(marker.lower, least).ravel(),
                marker.upper.ravel(),
            )
            whole[place] = marker.discrete
    found = optimize.milp(
        np.zeros(task.dim),
        constraints=[optimize.LinearConstraint(*part) for part in linear],
        integrality=whole,
        bounds=optimize.Bounds(lower, upper),
        options={"node_limit": _MOST_NODES},
    )
    if found.status == _INFEASIBLE:
        within = " with whole numbers" if whole.any() else ""
        raise ValueError(f"Nothing satisfies the linear constraints and the bounds{within}.")
    return (
        task.x0
        if found.x is None
        else _coordinates(np.where(whole, found.x.round(), found.x), task, layout)
    )


def _coordinates(numbers: np.ndarray, task: Task, layout: Layout) -> Any:
    parts = []
    for slot in layout.slots:
        marker, part = layout.markers.get(slot.leaf), slot.of(numbers)
        if isinstance(marker, Choice):
            nearest = marker.is_scalar and abs(part[..., None] - marker.table).argmin(axis=-1)
            part = nearest if marker.is_scalar else marker.value
        parts.append(part if marker is None else marker.encode(part))
    coordinates = layout.join(parts)
    return np.where(np.isfinite(coordinates), coordinates, task.x0)
