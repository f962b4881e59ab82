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


def stored_markers(layout: Layout) -> list[dict[str, Any]]:
    """`describe_markers`, and which options are really text, since infinity is written as text."""
    described = describe_markers(layout)
    entries = (entry for entry in described if entry["kind"] == "Choice")
    for entry, choice in zip(entries, layout.choices.values(), strict=True):
        entry["text"] = _places_of_text(choice.settings()["options"])
    return described


def decoded_columns(described: Sequence[dict[str, Any]], points: np.ndarray) -> list[Any]:
    """The values in each coordinate of some flat points. Objects stand as their labels."""
    columns = list(points.T)
    for entry in described:
        settings, at = entry["settings"], entry["at"]
        if entry["kind"] == "Choice":
            options = _options(entry)
            places = points[:, at : at + np.size(settings["start"])].round().astype(int)
            rows = places.clip(0, len(options) - 1).T
            parts: Any = [_column(options, row) for row in rows]
        else:
            values = _marker(entry).decode(_part(points, at, np.shape(settings["value"])))
            wide = values.astype(float if entry["kind"] == "Real" else np.int64)
            parts = wide.reshape(len(points), np.size(settings["value"])).T
        columns[at : at + len(parts)] = parts
    return columns


def _places_of_text(options: list[Any]) -> list[int]:
    return [i for i, option in enumerate(options) if isinstance(option, str)]


def _options(entry: dict[str, Any]) -> list[Any]:
    """A choice's options, with infinity and NaN as numbers again."""
    options = entry["settings"]["options"]
    if "text" in entry:
        text = set(entry["text"])
    else:  # In an older checkpoint, a choice among numbers is one with floats and no other text.
        leaves = jax.tree.leaves(options)
        others = {type(leaf) for leaf in leaves if leaf not in ("inf", "-inf", "nan")}
        text = set() if others == {float} else set(_places_of_text(options))

    def number(leaf: Any) -> Any:
        return float(leaf) if isinstance(leaf, str) else leaf

    return [x if i in text else jax.tree.map(number, x) for i, x in enumerate(options)]


def _column(options: list[Any], places: np.ndarray) -> Any:
    """The options at these places. pandas would give a list of several types a common one."""
    import pandas as pd

    is_mixed = len(set(map(type, options))) > 1
    return pd.Series([options[place] for place in places], dtype=object if is_mixed else None)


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
