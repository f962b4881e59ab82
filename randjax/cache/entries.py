"""The two kinds of file in the cache.

Machine code is filed under the key of its trace. A program of installed code also has a shortcut,
filed under its source key, which names the machine code and holds the facts of the trace. So after
an edit that changes nothing in a program, it is traced again but not compiled.
"""

import contextlib
import io
import logging
import pickle
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from randjax.cache import store
from randjax.cache.keys import Installed, SourceKey, UserCodeError

_LOG = logging.getLogger(__name__)
_FOLDER = "programs"


class Shortcut(NamedTuple):
    """All that a later process needs in order to do without tracing."""

    name: str
    facts: Any
    calls: frozenset[str]


def can_store() -> bool:
    return store.cache_folder(_FOLDER) is not None


def has_code(name: str) -> bool:
    folder = store.cache_folder(_FOLDER)
    return folder is not None and (folder / name).exists()


def load_code(name: str, device: Any) -> jax.stages.Compiled | None:
    if content := _read(name):
        with _only_costs_time("load"):
            load: Any = serialize_executable.deserialize_and_load
            return load(*pickle.loads(content), device.client, [device])
    return None


def save_code(name: str, compiled: jax.stages.Compiled) -> None:
    with _only_costs_time("save"):
        _write(name, pickle.dumps(serialize_executable.serialize(compiled)))


def load_shortcut(key: SourceKey) -> Shortcut | None:
    if content := _read(key.digest):
        with _only_costs_time("load"):
            return _unpickle(content, key)
    return None


def save_shortcut(key: SourceKey, shortcut: Shortcut) -> None:
    places = {id(item): place for place, item in enumerate(key.objects + key.values)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            if id(item) not in places and not installed.holds(item):
                raise UserCodeError(f"The key does not cover {item!r}, which is among the facts.")
            return places.get(id(item))

    with _only_costs_time("save"):
        installed, file = Installed(), io.BytesIO()
        Pickler(file).dump(shortcut)
        if _unpickle(file.getvalue(), key) == shortcut and key.is_current():
            _write(key.digest, file.getvalue())


def _unpickle(content: bytes, key: SourceKey) -> Shortcut:
    """The facts get this caller's own classes and objects, since a copy of one may not do."""
    objects = key.objects + key.values

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> Any:
            return objects[place]

    return Unpickler(io.BytesIO(content)).load()


def _read(name: str) -> bytes | None:
    folder = store.cache_folder(_FOLDER)
    return None if folder is None else store.read(folder / name)


def _write(name: str, content: bytes) -> None:
    if (folder := store.cache_folder(_FOLDER)) is not None:
        store.write(folder / name, content)


@contextlib.contextmanager
def _only_costs_time(action: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _LOG.info("Could not %s a compiled program.", action, exc_info=True)
