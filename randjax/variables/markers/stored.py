"""Markers as JSON, so that a checkpoint's coordinates can be read as values without `x0`."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from randjax.variables.layout import Layout
from randjax.variables.markers import Integer, Real


def describe_markers(layout: Layout) -> list[dict[str, Any]]:
    """Each marker's kind, first coordinate, precision and settings."""
    return [
        {
            "kind": type(marker).__name__,
            "at": slot.start,
            "precision": slot.dtype.name,
            "settings": _infinities_as_text(marker.settings()),
        }
        for slot in layout.slots
        if (marker := layout.markers.get(slot.leaf)) is not None
    ]


def decoded_columns(described: Sequence[dict[str, Any]], points: np.ndarray) -> list[Any]:
    """The values in each coordinate of some flat points. Objects stand as their labels."""
    columns = list(points.T)
    for entry in described:
        settings, at = entry["settings"], entry["at"]
        if entry["kind"] == "Choice":
            options = settings["options"]
            places = points[:, at : at + np.size(settings["start"])].round().astype(int)
            rows = places.clip(0, len(options) - 1).T
            parts: Any = [[options[place] for place in row] for row in rows]
        else:
            values = _marker(entry).decode(_part(points, at, np.shape(settings["value"])))
            wide = values.astype(float if entry["kind"] == "Real" else np.int64)
            parts = wide.reshape(len(points), np.size(settings["value"])).T
        columns[at : at + len(parts)] = parts
    return columns


def _part(points: np.ndarray, at: int, shape: tuple[int, ...]) -> np.ndarray:
    return points[:, at : at + int(np.prod(shape))].reshape(len(points), *shape)


def _marker(entry: dict[str, Any]) -> Real | Integer:
    dtype = jax.numpy.dtype(entry["precision"])
    settings: dict[str, Any] = {
        name: value if name == "log" else np.asarray(value, float).astype(dtype)
        for name, value in entry["settings"].items()
    }
    return (Real if entry["kind"] == "Real" else Integer)(**settings).cast(dtype)


def _infinities_as_text(settings: Any) -> Any:
    """JSON has no infinity, and NumPy reads the text back."""

    def convert(leaf: Any) -> Any:
        return str(leaf) if isinstance(leaf, float) and not np.isfinite(leaf) else leaf

    return jax.tree.map(convert, settings)
