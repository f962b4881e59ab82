"""Which code counts as installed, and the digests of its source files."""

import functools
import hashlib
import importlib.util
import os
import re
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import randjax
from randjax.registry.entry_points import find_claims, module_of
from randjax.registry.kinds import KINDS

_IMPORTS = re.compile(rb"^[ \t]*(?:from (\w+)[\w.]* import |import ([\w., ]+))", re.MULTILINE)
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()


class Source(NamedTuple):
    """A digest of a package's files, and the packages that they import."""

    digest: str
    imports: frozenset[str]


def read_source(package: str) -> Source | None:
    """The source of randjax or of a plugin, unless it may not be the code that is running."""
    try:
        files = tuple(sorted(file for place in _places(package) for file in _files(place)))
        # A file that has changed since the import may have been loaded before the change or after.
        if files and all(changed < randjax._IMPORTED_AT for _, changed in files):
            return _read(files)
    except OSError:
        pass
    return None


def _files(place: str) -> Iterator[tuple[str, float]]:
    """The files at or below a path, each with the time of its last change."""
    if not os.path.isdir(place):
        yield place, _last_change(os.stat(place))
        return
    for entry in list(os.scandir(place)):
        if not entry.is_dir():
            yield entry.path, _last_change(entry.stat())
        elif entry.name != "__pycache__":
            yield from _files(entry.path)


def _last_change(status: os.stat_result) -> float:
    return max(status.st_mtime, status.st_ctime)  # A copy may keep the first, but not the second.


@functools.cache
def _read(files: tuple[tuple[str, float], ...]) -> Source:
    root = os.path.commonpath([os.path.dirname(path) for path, _ in files])
    hashed, imports = hashlib.sha256(), set()
    for path, _ in files:
        content = Path(path).read_bytes()
        hashed.update(os.fsencode(f"{path.removeprefix(root)} {len(content)} ") + content)
        for match in _IMPORTS.finditer(content if path.endswith(".py") else b""):
            imports.update(re.findall(r"(?:^|,) *(\w+)", (match[1] or match[2]).decode()))
    return Source(hashed.hexdigest(), frozenset(imports))


def is_plugin(package: str) -> bool:
    """Whether an installed distribution, editable or not, has a randjax entry point in it."""
    claims = (claim for kind in KINDS for rivals in find_claims(kind).values() for claim in rivals)
    return any(module_of(claim).partition(".")[0] == package for claim in claims)


@functools.cache
def is_library(package: str) -> bool:
    """Whether only an installer changes this package. A missing one has no code to change.

    Its place decides and not its name, because a user's `sched.py` hides Python's own.
    """
    paths = (Path(place).resolve() for place in _places(package))
    return package != "__main__" and all(
        {"site-packages", "dist-packages"} & {*path.parts} or path.is_relative_to(_STANDARD_LIBRARY)
        for path in paths
    )


def _places(package: str) -> list[str]:
    """A package's folders, or a lone module's file."""
    module = sys.modules.get(package)
    spec = importlib.util.find_spec(package) if module is None else module.__spec__
    if spec is None:
        return [] if module is None else [os.devnull]  # The module was made in memory.
    file = [spec.origin] if spec.origin and spec.has_location else []
    return list(spec.submodule_search_locations or file)


@functools.cache
def installed_libraries() -> list[tuple[str, int]]:
    """Every distribution, with its version and its time of installation."""
    records = (path for folder in sys.path for path in Path(folder).glob("*.*-info"))
    return sorted({(path.name, path.stat().st_mtime_ns) for path in records})
