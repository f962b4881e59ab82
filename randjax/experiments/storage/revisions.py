"""Keeping the runs of a method's earlier revision apart from its new ones."""

import copy
import itertools
from collections.abc import Collection, Mapping

import numpy as np

from randjax.experiments.grid.cells import ERROR, Cell, Runs
from randjax.experiments.grid.grid import Grid
from randjax.experiments.storage.cell_files import file_name
from randjax.experiments.storage.manifest import Manifest, cell_entries


def is_outdated(label: str, stored: Manifest, new: Manifest) -> bool:
    """Whether the stored runs under `label` come from another revision of the same method."""
    old, now = stored["revisions"][label], new["revisions"][label]
    same_class = stored["methods"][label].get("class") == new["methods"][label]["class"]
    return same_class and any(old.get(name, 1) != now.get(name, 1) for name in old | now)


def holds_all(
    label: str, stored: Manifest, new: Manifest, cells: Mapping[Cell, Runs], grid: Grid
) -> bool:
    """Whether the folder already has every run that is asked of `label`."""
    old, now = stored["methods"][label], new["methods"][label]
    asked = [cells.get(cell) for cell in grid.cells if cell.method == label]
    return all(now.get(name) == value for name, value in old.items()) and all(
        runs is not None and np.isin(grid.seeds, runs.seed[runs.status != ERROR]).all()
        for runs in asked
    )


def spell_revision(manifest: Manifest, label: str) -> str:
    """A method's revision; for a wrapper, its own and then its parts'."""
    return ".".join(map(str, manifest["revisions"][label].values()))


def set_aside(
    stored: Manifest, labels: Collection[str], taken: Collection[str]
) -> tuple[Manifest, dict[str, str]]:
    """The manifest with these methods relabelled, as in "auto@1", and their new labels."""
    names = {}
    for label in labels:
        tries = (f"{label}@{spell_revision(stored, label)}{'+' * n}" for n in itertools.count())
        names[label] = next(t for t in tries if t not in stored["methods"] and t not in taken)
    manifest = copy.deepcopy(stored)
    for part in ("methods", "revisions"):
        manifest[part] = {names.get(label, label): item for label, item in manifest[part].items()}
    for cell, entry in cell_entries(manifest).items():
        if cell.method in names:
            entry["method"] = names[cell.method]
            entry["file"] = file_name(cell._replace(method=entry["method"]), entry["stamp"])
    return manifest, names
