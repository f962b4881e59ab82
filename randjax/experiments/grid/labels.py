"""Arguments that hold one item, a list of them, or a mapping from labels."""

from collections.abc import Iterable, Mapping
from typing import Any


def labelled(argument: str, items: Any) -> list[tuple[str | None, Any]]:
    """One item, a list or a mapping, as pairs of a label, if given, and an item.

    A list may hold mappings, to label only some of its items.
    """
    pairs: list[tuple[str | None, Any]]
    if isinstance(items, Mapping):
        for label in items:
            if not (isinstance(label, str) and label.strip() and label.isprintable()):
                raise ValueError(f"{argument}: a label must be one line of text, got {label!r}.")
        pairs = list(items.items())
    elif isinstance(items, Iterable) and not isinstance(items, str):
        parts = (labelled(argument, i) if isinstance(i, Mapping) else [(None, i)] for i in items)
        pairs = [pair for part in parts for pair in part]
    else:
        pairs = [(None, items)]
    if not pairs:
        raise ValueError(f"{argument} is empty; give at least one.")
    return pairs
