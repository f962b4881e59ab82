"""A checkpoint folder, and the settings that tie it to one run."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax

from randjax.core.files import TEMPORARY_SUFFIX, atomic_write, locked
from randjax.core.fingerprint import as_text, flat_settings
from randjax.drivers.plan import Plan

FORMAT = "randjax-checkpoint"
VERSION = 1
_MANIFEST = "checkpoint.json"


@contextlib.contextmanager
def claim_folder(
    folder: str | os.PathLike[str], plan: Plan, args: tuple[Any, ...], *, black_box: bool
) -> Iterator[Path]:
    """Hold a new folder, or one made by the same run. Anything else is refused untouched."""
    folder = Path(folder)
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"checkpoint must be a folder, but {folder} is a file.")
    manifest = folder / _MANIFEST
    settings = _settings(plan, args, black_box)
    if manifest.exists():
        _compare(folder, _read_settings(manifest), settings)
    elif any(path.suffix != TEMPORARY_SUFFIX for path in folder.glob("*")):
        raise ValueError(f"{folder} holds files but no randjax checkpoint. Name a new folder.")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        content = {"format": FORMAT, "version": VERSION, "settings": settings}
        with atomic_write(manifest) as file:
            file.write(json.dumps(content, indent=2).encode())
    with locked(folder, f"Another run is using the checkpoint {folder}."):
        yield folder


def _read_settings(manifest: Path) -> dict[str, Any]:
    try:
        content = json.loads(manifest.read_bytes())
        known, version = content["format"] == FORMAT, int(content["version"])
        if known and version == VERSION:
            return dict(content["settings"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{manifest} is damaged, or is not a randjax checkpoint.") from error
    if not known:
        raise ValueError(f"{manifest} is not a randjax checkpoint.")
    raise ValueError(
        f"{manifest} has format version {version}, newer than {VERSION}. Upgrade randjax to "
        "continue it."
    )


def _compare(folder: Path, stored: dict[str, Any], given: dict[str, Any]) -> None:
    # A hyperparameter that the stored run did not know is a later addition, not a difference.
    for name, value in stored.items():
        if given.get(name) != value:
            raise ValueError(
                f"The checkpoint {folder} belongs to another run: its {name} is {value}, not "
                f"{given.get(name)}. Repeat its settings, or name a new folder."
            )


def _settings(plan: Plan, args: tuple[Any, ...], black_box: bool) -> dict[str, Any]:
    lower, upper = plan.task.bounds or (None, None)
    settings = {
        "objective": "BlackBox" if black_box else "JAX function",
        "goal": "minimize" if plan.sign > 0 else "maximize",
        "budget": plan.budget,
        "confirm": "default" if plan.default_confirm else plan.confirm,
        "key": plan.key,
        "precision": plan.task.dtype.name,
        "x0": plan.task.x0,
        "lower bounds": lower,
        "upper bounds": upper,
        "scale": plan.task.scale,
        "target": None if plan.target is None else plan.sign * plan.target,
        # Other objects have no lasting identity, and strings are often temporary paths.
        "args": [leaf for leaf in jax.tree.leaves(args) if eqx.is_array_like(leaf)],
        **dict(flat_settings("method", plan.algorithm)),
    }
    if not black_box:  # A journal's replay rebuilds any history.
        settings["history"] = 0 if plan.marks is None else len(plan.marks)
    return {name: as_text(value) for name, value in settings.items()}
