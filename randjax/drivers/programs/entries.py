"""A compiled program as a file in the cache."""

import contextlib
import io
import logging
import pickle
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

from randjax.drivers.programs import store
from randjax.drivers.programs.identity import identify
from randjax.drivers.programs.program import Draft, for_storing

_LOG = logging.getLogger(__name__)
_FORMAT = 1
# Any other call out of a program may be to an address that only this process has.
_PORTABLE_CALLS = re.compile(r"lapack_|mhlo\.|Sharding|xla\.sdy")


class Entry:
    """The place of the program that `source` decides. Without a place, nothing is kept.

    Its facts name the caller's own classes and functions by their order in the source's identity.
    """

    def __init__(self, source: Any, device: Any) -> None:
        self._device = device
        self._path: Path | None = None
        folder = store.cache_folder("programs") if device.platform == "cpu" else None
        if folder is not None:
            with _only_costs_time("identify"):
                digest, self._objects = identify((_FORMAT, source))
                self._path = folder / digest

    def load(self) -> Draft | None:
        """The stored program, whose `compile` only loads it."""
        content = self._path and store.read(self._path)
        if not content:
            return None
        objects, device = self._objects, self._device

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, place: int) -> Any:
                return objects[place]

        with _only_costs_time("load"):
            code, facts, calls = Unpickler(io.BytesIO(content)).load()
            load: Any = serialize_executable.deserialize_and_load
            return Draft(lambda: load(*code, device.client, [device]), facts, calls)
        return None

    def saving(self, build: Callable[[], Draft]) -> Draft:
        """`build()`, with a `compile` that also stores the program."""
        path = self._path
        with for_storing() if path else contextlib.nullcontext():
            draft = build()
        if path is None or not all(map(_PORTABLE_CALLS.match, draft.calls)):
            return draft
        places = {id(item): place for place, item in enumerate(self._objects)}

        class Pickler(pickle.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                return places.get(id(item))

        def compile_and_save() -> jax.stages.Compiled:
            compiled, file = draft.compile(), io.BytesIO()
            with _only_costs_time("save"):
                code = serialize_executable.serialize(compiled)
                Pickler(file).dump((code, draft.facts, draft.calls))
                store.write(path, file.getvalue())
            return compiled

        return draft._replace(compile=compile_and_save)


@contextlib.contextmanager
def _only_costs_time(action: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        _LOG.info("Could not %s a compiled program.", action, exc_info=True)
