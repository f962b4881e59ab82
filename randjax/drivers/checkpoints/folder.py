"""A checkpoint folder, and the manifest that says whose it is."""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from randjax.drivers.checkpoints.settings import Settings
from randjax.drivers.plan import Plan
from randjax.storage.files import atomic_write, holds_files
from randjax.storage.locks import locked
from randjax.variables.columns import Variable, column_names, variables
from randjax.variables.markers.stored import stored_markers

FORMAT = "randjax-checkpoint"
VERSION = 3
_MANIFEST = "checkpoint.json"

Folder = str | os.PathLike[str]


class Leg(NamedTuple):
    """A stretch of a run with one budget.

    Attributes:
        start: How many events the journal held when it began.
        afresh: The method starts anew, informed of those events. Otherwise it goes on.
        legacy: It was begun in format version 1 or 2, whose rules a replay must follow.
    """

    budget: int
    start: int
    afresh: bool
    legacy: bool = False


class Manifest(NamedTuple):
    """The content of `checkpoint.json`, with what version 1 lacks filled in."""

    version: int
    id: str
    settings: dict[str, str]
    revisions: dict[str, int]
    variables: list[Variable]
    legs: list[Leg]
    markers: tuple[dict[str, Any], ...] = ()


class Checkpoint:
    """A new folder, or one made by the same run. Anything else is refused untouched.

    Open it while holding the folder with `claim`.
    """

    def __init__(self, path: Path, plan: Plan, settings: Settings) -> None:
        self.path = path
        first = [Leg(int(plan.budget), 0, afresh=True)]
        named = variables(plan.layout)
        new = Manifest(VERSION, uuid.uuid4().hex, settings.text, settings.revisions, named, first)
        new = new._replace(markers=tuple(stored_markers(plan.layout)))
        if (path / _MANIFEST).exists():
            stored = read_manifest(path)
            settings.check(path, stored.settings, stored.revisions, stored.version)
            _check_variables(path, stored, named)
            self._manifest = new._replace(id=stored.id, legs=stored.legs)
        else:
            self._write(new)

    @property
    def id(self) -> str:
        return self._manifest.id

    @property
    def legs(self) -> list[Leg]:
        return self._manifest.legs

    def is_current(self) -> bool:
        """Whether the folder still holds this run, and nobody else has begun a leg."""
        stored = read_manifest(self.path)
        return (stored.id, stored.legs) == (self.id, self.legs)

    def add_leg(self, leg: Leg) -> None:
        self._write(self._manifest._replace(legs=[*self.legs, leg]))

    def _write(self, manifest: Manifest) -> None:
        legs = [leg._asdict() for leg in manifest.legs]
        content = {"format": FORMAT, **manifest._asdict(), "legs": legs}
        with atomic_write(self.path / _MANIFEST) as file:
            file.write(json.dumps(content, indent=2).encode())
        self._manifest = manifest


def _check_variables(folder: Path, stored: Manifest, named: list[Variable]) -> None:
    """Equal numbers under other names would give each stored value to the wrong variable."""
    if stored.version > 1 and stored.variables != named:
        then, now = (column_names(each)[:20] for each in (stored.variables, named))
        raise ValueError(
            f"The checkpoint {folder} belongs to another run: its variables are {then}, not {now}. "
            "Repeat its x0, or name a new folder."
        )


@contextlib.contextmanager
def claim(folder: Folder, *, wait: bool = False) -> Iterator[Path]:
    """Hold a folder that is new, empty or a checkpoint, against other runs."""
    folder = read_folder(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    if holds_files(folder) and not (folder / _MANIFEST).exists():
        raise ValueError(f"{folder} holds files but no randjax checkpoint. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder, f"Another run is using the checkpoint {folder}.", wait=wait):
        yield folder


def read_folder(folder: Any) -> Path:
    """Check a user's `checkpoint`."""
    if not isinstance(folder, str | os.PathLike):
        raise TypeError(f"checkpoint must be the path of a folder, got {folder!r}.")
    return Path(folder)


def holder(folder: Path) -> str | None:
    """The kind of run that a folder belongs to, if any."""
    exists = (folder / _MANIFEST).exists()
    return read_manifest(folder).settings.get("objective") if exists else None


def read_manifest(folder: Path) -> Manifest:
    """Read a checkpoint's manifest, of any version up to this one."""
    path = folder / _MANIFEST
    if not path.is_file():
        raise FileNotFoundError(f"{folder} is not a randjax checkpoint: it has no {_MANIFEST}.")
    try:
        content = json.loads(path.read_bytes())
        known, version = content["format"] == FORMAT, int(content["version"])
        if known and version == 1:
            return _from_version_1(dict(content["settings"]))
        if known and version <= VERSION:
            named = [(name, tuple(shape)) for name, shape in content["variables"]]
            legs = [Leg(**{"legacy": version < 3, **leg}) for leg in content["legs"]]
            if version < 1 or not legs[0].afresh:
                raise ValueError
            settings = {**content["settings"], "budget": str(legs[-1].budget)}
            rest = content["revisions"], named, legs, tuple(content.get("markers", ()))
            return Manifest(version, content["id"], settings, *rest)
    except (IndexError, KeyError, SyntaxError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged, or is not a randjax checkpoint.") from error
    if not known:
        raise ValueError(f"{path} is not a randjax checkpoint.")
    raise ValueError(
        f"{path} has format version {version}, newer than {VERSION}. Upgrade randjax to "
        "continue it."
    )


def _from_version_1(settings: dict[str, str]) -> Manifest:
    hashed = re.match(r"(\d+) values", settings["x0"])
    dim = int(hashed[1]) if hashed else len(json.loads(settings["x0"]))
    legs = [Leg(int(settings["budget"]), 0, afresh=True, legacy=True)]
    return Manifest(1, uuid.uuid4().hex, settings, {}, [("x", (dim,))], legs)
