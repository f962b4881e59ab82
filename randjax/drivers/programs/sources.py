"""Letting randjax's source files stand for code that reaches too far to be described."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import randjax


class BySource:
    """One of randjax's functions, which an identity knows by its name and the package's files."""

    def __init__(self, fn: Callable[..., Any]) -> None:
        self._fn = fn

    def __call__(self, *arguments: Any) -> Any:
        return self._fn(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (f"{self._fn.__module__}.{self._fn.__qualname__} {_digest()}",)


def _digest() -> str:
    paths = tuple(sorted(Path(randjax.__file__).parent.rglob("*.py")))
    if not paths or any(path.stat().st_mtime > randjax._IMPORTED_AT for path in paths):
        raise RuntimeError("The source files may not be the code that this process runs.")
    return _hash(paths)


@functools.cache
def _hash(paths: tuple[Path, ...]) -> str:
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in paths)).hexdigest()
