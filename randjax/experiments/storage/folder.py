"""A results folder: claiming it, reading it and adding to it."""

import contextlib
import json
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from randjax.checks.sizes import spell_size
from randjax.experiments.grid.cells import ERROR, Cell, Runs
from randjax.experiments.grid.grid import Grid
from randjax.experiments.storage import manifest as manifests
from randjax.experiments.storage import revisions
from randjax.experiments.storage.cell_files import read_cell, safe, write_cell
from randjax.experiments.storage.manifest import Manifest, cell_entries, marks_of
from randjax.storage.files import TEMPORARY_SUFFIX, atomic_write, holds_files, writing_to
from randjax.storage.fingerprint import digest
from randjax.storage.locks import locked

_CELLS = "cells"


class Folder:
    """A folder with its manifest."""

    def __init__(self, path: Path, manifest: Manifest) -> None:
        self.path = path
        self.manifest = manifest
        self.entries = cell_entries(manifest)
        self._marks = marks_of(manifest)

    def read(self, cell: Cell) -> Runs | None:
        """The cell's stored runs, if it has any."""
        if cell not in self.entries or not self._file(cell).exists():
            return None
        stamp = self.entries[cell]["stamp"]
        return read_cell(self._file(cell), cell, self._marks[cell.dim], stamp)

    def read_all(self) -> dict[Cell, Runs]:
        """The runs of every cell that has any."""
        return {cell: runs for cell in self.entries if (runs := self.read(cell)) is not None}

    def write(self, cell: Cell, runs: Runs) -> None:
        """Replace a cell's runs."""
        path, stamp = self._file(cell), self.entries[cell]["stamp"]
        with writing_to(path):
            path.parent.mkdir(exist_ok=True)
            write_cell(path, cell, runs, self._marks[cell.dim], stamp)

    def discard(self, cell: Cell) -> None:
        """Remove a cell's file."""
        self._file(cell).unlink(missing_ok=True)

    def write_manifest(self) -> None:
        """Write the manifest, and clear away what killed writes left."""
        with atomic_write(self.path / manifests.NAME) as file:
            file.write(json.dumps(self.manifest, indent=2, ensure_ascii=False).encode())
        for parent in (self.path, self.path / _CELLS):
            for leftover in parent.glob(f".{'[0-9a-f]' * 32}{TEMPORARY_SUFFIX}"):
                leftover.unlink(missing_ok=True)

    def log_folders(self) -> dict[str, Path]:
        """Where a black box may keep its logs under each noise, so that none replaces another."""
        root, (first, *rest) = self.path.resolve(), self.manifest["noises"]
        return {first: root} | {k: root / "noise" / f"{safe(k)}-{digest(k)}" for k in rest}

    def _file(self, cell: Cell) -> Path:
        return self.path / _CELLS / self.entries[cell]["file"]


@contextlib.contextmanager
def claim(path: Path) -> Iterator[None]:
    """Hold a new, empty or results folder for one experiment. Any other is refused untouched."""
    if path.exists() and not path.is_dir():
        raise ValueError(f"out must be a folder, but {path} is a file.")
    in_use = holds_files(path) and any(path.glob("[!.]*"))
    if in_use and not (path / manifests.NAME).exists():
        raise ValueError(f"{path} holds files but no randjax results. Name a new folder.")
    path.mkdir(parents=True, exist_ok=True)
    with locked(path, f"Another experiment is writing to {path}."):
        yield


def stored_noises(path: Path) -> dict[str, str | None]:
    """The label and description of each noise model in a folder, if it holds results."""
    return manifests.read_manifest(path)["noises"] if (path / manifests.NAME).is_file() else {}


def reopen(path: Path, new: Manifest, grid: Grid) -> tuple[Folder, dict[Cell, Runs]]:
    """The folder with `new` added to its manifest, and its runs. A refusal changes nothing.

    A label keeps the runs of another revision only while it gets no new ones. `new` is then
    given that revision.
    """
    if not (path / manifests.NAME).exists():
        return Folder(path, new), {}
    stored = Folder(path, manifests.read_manifest(path))
    cells, old = stored.read_all(), stored.manifest
    labels = sorted({cell.method for cell in _worked(cells)} & grid.methods.keys())
    outdated = [label for label in labels if revisions.is_outdated(label, old, new)]
    kept = [label for label in outdated if revisions.holds_all(label, old, new, cells, grid)]
    relabelled, names = revisions.set_aside(old, sorted({*outdated} - {*kept}), grid.methods)
    cells = {c._replace(method=names.get(c.method, c.method)): runs for c, runs in cells.items()}
    changes = {label: _revision_change(path, label, old, new) for label in outdated}
    new["revisions"] |= {label: old["revisions"][label] for label in kept}
    worked = _worked(cells)
    folder = Folder(path, manifests.extend(relabelled, new, grid, worked, path))

    for label, change in changes.items():
        outcome = "They are used as they are; name a new folder to make them again."
        if label in names:
            outcome = f"They are kept under the label {names[label]!r}, and it runs anew."
        warnings.warn(f"{change} {outcome}", RuntimeWarning, stacklevel=3)
    if names:
        stored = _move(stored, Folder(path, relabelled), cells)
    # A cell in which every run raised holds nothing to keep, and its meaning may have changed.
    for cell in cells.keys() - worked:
        if cell in cell_entries(new) or cell not in folder.entries:
            stored.discard(cell)
            del cells[cell]
    return folder, cells


def _worked(cells: dict[Cell, Runs]) -> set[Cell]:
    return {cell for cell, runs in cells.items() if (runs.status != ERROR).any()}


def _revision_change(path: Path, label: str, old: Manifest, new: Manifest) -> str:
    then, now = (revisions.spell_revision(manifest, label) for manifest in (old, new))
    return f"{label} is at revision {now}, and its runs in {path} are from revision {then}."


def _move(before: Folder, after: Folder, cells: dict[Cell, Runs]) -> Folder:
    """Copy the relabelled cells, then switch the manifest, so that a kill loses none."""
    for cell in cells.keys() - before.entries.keys():
        after.write(cell, cells[cell])
    after.write_manifest()
    for cell in before.entries.keys() - after.entries.keys():
        before.discard(cell)
    return after


def check_disk(path: Path, needed: int) -> None:
    """Raise unless the disk has room for `needed` bytes more."""
    existing = next(parent for parent in (path, *path.absolute().parents) if parent.exists())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise ValueError(
            f"The results need up to {spell_size(needed)}, and the disk of {path} has "
            f"{spell_size(free)} free. Lower seeds or history, or name another folder."
        )
