"""Methods and problems by name, found through entry points and loaded on first use."""

import dataclasses
import functools
from importlib import metadata
from typing import TYPE_CHECKING, Any

from randjax.core.names import unknown_name

if TYPE_CHECKING:
    from randjax.core.algorithm import Algorithm

_GROUPS = {"method": "randjax.algorithms", "problem": "randjax.problems"}


@functools.cache
def _entries(kind: str) -> dict[str, metadata.EntryPoint]:
    return {entry.name: entry for entry in metadata.entry_points(group=_GROUPS[kind])}


def available(kind: str = "method") -> list[str]:
    """The names of the installed methods, or of the problems with `kind="problem"`."""
    return sorted(_entries(kind))


def lookup(kind: str, name: str) -> Any:
    """Import and return the `"method"` or `"problem"` registered as `name`."""
    entries = _entries(kind)
    if name not in entries:
        raise ValueError(unknown_name(kind, name, entries))
    return entries[name].load()


def make(name: str, /, **options: Any) -> "Algorithm":
    """Build the method registered as `name`, with its hyperparameters."""
    factory = lookup("method", name)
    if dataclasses.is_dataclass(factory):
        known = [field.name for field in dataclasses.fields(factory)]
        for option in options.keys() - known:
            raise TypeError(f"{name}: {unknown_name('option', option, known)}")
    return factory(**options)  # type: ignore[operator]
