"""An experiment's manifest: what was run, with which settings, and where."""

import copy
import datetime
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

import randjax
from randjax.experiments.grid.budget import read_count
from randjax.experiments.grid.cells import Cell
from randjax.experiments.grid.grid import Grid
from randjax.experiments.grid.methods import describe_method, describe_revisions
from randjax.experiments.grid.noises import describe_noise, label_of
from randjax.experiments.grid.subjects import describe_problem
from randjax.experiments.storage.cell_files import file_name
from randjax.storage.fingerprint import digest

FORMAT = "randjax-results"
VERSION = 2
NAME = "manifest.json"

Manifest: TypeAlias = dict[str, Any]

_PACKAGES = ("jax", "jaxlib", "equinox", "optax", "numpy")
# Sample values may round differently on another machine.
_SAMPLE_TOLERANCE = {"float32": 1e-4, "float64": 1e-9}


def describe_grid(grid: Grid, executor: Any, *, stored: bool) -> Manifest:
    """The manifest of a new experiment. Only a `stored` one needs its problems' descriptions."""
    settings = grid.protocol.describe()
    methods = {label: describe_method(algorithm) for label, algorithm in grid.methods.items()}
    problems: dict[str, dict[str, Any]] = {label: {} for label in grid.subjects}
    for label, dim in dict.fromkeys(case[:2] for case in grid.cases):
        subject = grid.subjects[label]
        brief = {"registered name": subject.registered}
        problems[label][str(dim)] = describe_problem(subject, dim) if stored else brief
    revisions = {label: describe_revisions(method) for label, method in grid.methods.items()}
    noises = {label: describe_noise(model) for label, model in grid.noises.items()}
    cells = []
    for cell in grid.cells:
        meaning = [settings, cell, methods[cell.method], revisions[cell.method], noises[cell.noise]]
        stamp = digest(json.dumps(meaning))
        entry = {"seeds": len(grid.seeds), "file": file_name(cell, stamp), "stamp": stamp}
        if grid.protocol.budget.per_dim:
            entry["evaluations"] = grid.protocol.marks(cell.dim).tolist()
        cells.append(cell._asdict() | entry)
    session = {
        "started": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "randjax": randjax.__version__,
        **{package: metadata.version(package) for package in _PACKAGES},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "executor": None if executor is None else type(executor).__name__,
    }
    return {
        "format": FORMAT,
        "version": VERSION,
        "settings": settings | {"noise": _noise_setting(noises)},
        "methods": methods,
        "revisions": revisions,
        "problems": problems,
        "noises": noises,
        "cells": cells,
        "sessions": [session],
    }


def _noise_setting(noises: dict[str, str | None]) -> Any:
    """The one model's description, as in format 1, or else a list of them."""
    first, *rest = noises.values()
    return [first, *rest] if rest else first


def cell_entries(manifest: Manifest) -> dict[Cell, dict[str, Any]]:
    """The manifest's entry for each cell."""
    return {Cell(e["method"], e["problem"], e["dim"], e["noise"]): e for e in manifest["cells"]}


def marks_of(manifest: Manifest) -> dict[int, Any]:
    """The counts of evaluations at which runs were scored, in each dimension."""
    if (shared := manifest["settings"]["evaluations"]) is None:
        return {e["dim"]: np.array(e["evaluations"], np.int32) for e in manifest["cells"]}
    dims = {dim for by_dim in manifest["problems"].values() for dim in by_dim}
    return {int(dim): np.array(shared, np.int32) for dim in dims}


def read_manifest(folder: Path) -> Manifest:
    """Read and check a folder's manifest, and give it in the newest format."""
    path = folder / NAME
    if not path.is_file():
        fault = f"has no {NAME}" if folder.is_dir() else "is not a folder"
        raise ValueError(f"{folder} {fault}. Name the folder that compare wrote.")
    try:
        manifest = json.loads(path.read_bytes())
        is_ours = isinstance(manifest, dict) and manifest.get("format") == FORMAT
        if is_ours and manifest["version"] <= VERSION:
            if manifest["version"] == 1:
                _migrate_from_1(manifest)
            _check_structure(manifest)
            return manifest
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged. Restore it, or name a new folder.") from error
    if not is_ours:
        raise ValueError(f"{path} is not a randjax manifest. Name another folder.")
    raise ValueError(
        f"{path} has format version {manifest['version']}, newer than {VERSION}. Upgrade randjax."
    )


def _migrate_from_1(manifest: Manifest) -> None:
    """Format 1 had one noise model for the whole folder, and every method was at revision 1."""
    noise = manifest["settings"]["noise"]
    manifest["version"], manifest["noises"] = 2, {label_of(noise): noise}
    manifest["revisions"] = {label: {own["class"]: 1} for label, own in manifest["methods"].items()}
    for entry in manifest["cells"]:
        entry["noise"] = label_of(noise)


def _check_structure(manifest: Manifest) -> None:
    settings = manifest["settings"]
    budget = read_count("budget", settings["budget"])
    sound = all(own[-1:].tolist() == [budget.at(dim)] for dim, own in marks_of(manifest).items())
    sound &= {"noise", "key", "generator", "precision", "history", "repeats"} <= settings.keys()
    sound &= all(isinstance(session, dict) for session in manifest["sessions"])
    for cell, entry in cell_entries(manifest).items():
        sound &= isinstance(manifest["methods"][cell.method], dict)
        sound &= isinstance(manifest["revisions"][cell.method], dict)
        sound &= isinstance(manifest["noises"][cell.noise], str | None)
        sound &= isinstance(manifest["problems"][cell.problem][str(cell.dim)], dict)
        sound &= Path(entry["file"]).name == entry["file"] and entry["file"].endswith(".parquet")
        sound &= isinstance(entry["stamp"], str) and entry["seeds"] > 0
    if not sound:
        raise ValueError("inconsistent entries")


def extend(
    stored: Manifest, new: Manifest, grid: Grid, worked: set[Cell], folder: Path
) -> Manifest:
    """Add an experiment to a stored one, or raise with the difference between them.

    Only the cells in `worked`, which hold finished runs, bind a label to its meaning. So a
    function that never ran can be mended and run again.
    """
    tolerance = _SAMPLE_TOLERANCE[new["settings"]["precision"]]

    def require_same(owner: str, old: dict[str, Any], given: dict[str, Any], fix: str) -> None:
        # A name that only the new side knows came with a later release.
        for name, value in old.items():
            if not _same(value, given.get(name), tolerance if name == "sample values" else 0):
                raise ValueError(
                    f"{folder} was made with other settings: {owner}{name} {value}, not "
                    f"{given.get(name)}. {fix}, or name a new folder."
                )

    if not worked:
        return new
    shared = {name: value for name, value in stored["settings"].items() if name != "noise"}
    require_same("", shared, new["settings"], "Repeat its settings")
    relabel = "Give the new one another label"
    for method in sorted({cell.method for cell in worked} & grid.methods.keys()):
        old = stored["methods"][method]
        require_same(f"method {method!r} had ", old, new["methods"][method], relabel)
    for noise in sorted({cell.noise for cell in worked} & grid.noises.keys()):
        models = [{"model": manifest["noises"][noise]} for manifest in (stored, new)]
        require_same(f"noise {noise!r} had ", models[0], models[1], relabel)
    for problem, dim in sorted({(cell.problem, cell.dim) for cell in worked}):
        subject = grid.subjects.get(problem)
        if subject is not None and dim in (subject.problem.dims or [dim]):
            given = new["problems"][problem].get(str(dim)) or describe_problem(subject, dim)
            old = stored["problems"][problem][str(dim)]
            require_same(f"problem {problem!r} had ", old, given, relabel)

    merged = copy.deepcopy(stored)
    for part in ("methods", "revisions", "noises"):
        merged[part] |= new[part]
    merged["settings"]["noise"] = _noise_setting(merged["noises"])
    for label, by_dim in new["problems"].items():
        merged["problems"].setdefault(label, {}).update(by_dim)
    entries = cell_entries(merged)
    for cell, entry in cell_entries(new).items():
        old = entries.get(cell, entry)
        entries[cell] = (old if cell in worked else entry) | {
            "seeds": max(old["seeds"], entry["seeds"])
        }
    merged["cells"] = list(entries.values())
    merged["sessions"] += new["sessions"]
    return merged


def _same(old: Any, new: Any, tolerance: float) -> bool:
    if old == new or not (tolerance and old and new):
        return old == new
    old, new = np.array(old, float), np.array(new, float)
    return np.allclose(old, new, rtol=tolerance, atol=0, equal_nan=True)
