"""The settings that tie a checkpoint to one run, as text."""

import json
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from randjax.core.hooks import revisions
from randjax.drivers.plan import Plan
from randjax.storage.fingerprint import as_text, flat_settings
from randjax.variables.markers.stored import describe_markers

BLACK_BOX, JAX_FUNCTION, STUDY = "BlackBox", "JAX function", "Study"
_DEFAULT = "default"


class Settings:
    """A run's settings, to store or to hold against stored ones.

    Args:
        kind: What evaluates the points.
        scale: The user's own `scale` argument. A default is not stored, since it may improve.
    """

    def __init__(self, plan: Plan, kind: str, args: tuple[Any, ...], scale: Any) -> None:
        self._plan = plan
        self._scale = None if scale is None else plan.layout.spread("scale", scale, np.nan)
        self.revisions = revisions(plan.algorithm)
        lower, upper = plan.task.bounds or (None, None)
        values = {
            "objective": kind,
            "goal": "minimize" if plan.sign > 0 else "maximize",
            "budget": plan.budget,
            "confirm": _DEFAULT if plan.default_confirm else plan.confirm,
            "key": plan.key,
            "precision": plan.task.dtype.name,
            "markers": json.dumps(describe_markers(plan.layout), ensure_ascii=False),
            "x0": plan.x0,
            "lower bounds": lower,
            "upper bounds": upper,
            # Like the objective, a constraint's function is taken on trust.
            "constraints": None if plan.constraints is None else plan.constraints.numbers(),
            "scale": _DEFAULT if scale is None else self._scale,
            "target": None if plan.target is None else plan.sign * plan.target,
            # Other objects have no lasting identity, and strings are often temporary paths.
            "args": [leaf for leaf in jax.tree.leaves(args) if eqx.is_array_like(leaf)],
            "known": plan.known,
            **dict(flat_settings("method", plan.algorithm)),
        }
        if kind == JAX_FUNCTION:  # A journal's replay rebuilds any history.
            values["history"] = 0 if plan.marks is None else len(plan.marks)
        self.text = {name: as_text(value) for name, value in values.items()}

    def check(
        self, folder: Path, stored: dict[str, str], revised: dict[str, int], version: int
    ) -> None:
        """Raise unless this is the stored run, with the same budget or a larger one."""
        given, stored = dict(self.text), {"markers": "[]", "constraints": "None", **stored}
        if version == 1:
            stored = {**stored, "known": as_text(None)}
            given["scale"] = as_text(self._scale_of_version_1())
        if int(given["budget"]) > int(stored["budget"]):
            given["budget"] = stored["budget"]
            if "history" in given and stored.get("history") == stored["budget"]:
                given["history"] = stored["history"]  # It was cut to one entry an evaluation.
        for name, now in self.revisions.items():
            if revised.get(name, now) > now:
                raise ValueError(
                    f"The checkpoint {folder} was made by revision {revised[name]} of {name}, "
                    f"newer than {now}. Upgrade the package that provides it."
                )
        is_revised = any(revised.get(name, 1) != now for name, now in self.revisions.items())
        # A hyperparameter that the stored run did not know is a later addition, not a difference.
        for name, value in stored.items():
            # A revision may rename a method's options or change their defaults.
            if is_revised and name.startswith("method.") and given.get(name) not in self.revisions:
                continue
            if given.get(name) != value:
                cure = "Repeat its settings, or name a new folder"
                if name == "budget":
                    cure = "Its budget can only be raised"
                elif stored.get("objective") != JAX_FUNCTION:
                    cure += " and pass known=randjax.read_evaluations(old_folder)"
                raise ValueError(
                    f"The checkpoint {folder} belongs to another run: its {name} is {value}, not "
                    f"{given.get(name)}. {cure}."
                )

    def _scale_of_version_1(self) -> np.ndarray:
        """That version stored the scale with its defaults filled in, by this rule."""
        step = np.maximum(abs(self._plan.x0), 1)
        if self._plan.task.bounds is not None:
            lower, upper = self._plan.task.bounds
            width = upper / 5 - lower / 5
            step = np.where(np.isfinite(width) & (width > 0), width, step)
        return step if self._scale is None else np.where(np.isnan(self._scale), step, self._scale)
