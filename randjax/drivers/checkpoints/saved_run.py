"""The checkpoint of a JAX objective's run: one snapshot of its state and history."""

import dataclasses
import time
from typing import NamedTuple

import jax
import numpy as np

from randjax.core import transitions
from randjax.core.state import State
from randjax.drivers.checkpoints.folder import Checkpoint, Leg
from randjax.drivers.checkpoints.migration import restore
from randjax.drivers.checkpoints.snapshot import read_archive, save_state
from randjax.drivers.plan import Plan, log_spaced

# A watched run returns to Python about this often, and a snapshot is saved no more often.
SECONDS_PER_SEGMENT = 0.25


class Snapshot(NamedTuple):
    """A search that has made every batch that is sure to fit in `position` evaluations.

    Attributes:
        history: The answer, its value and the lowest value, each with a row for every mark.
    """

    state: State
    history: list[np.ndarray]
    position: int


class SavedRun:
    """Loads and saves the snapshot in a checkpoint folder. Either loop can continue it."""

    def __init__(self, plan: Plan, checkpoint: Checkpoint) -> None:
        self._plan, self._checkpoint = plan, checkpoint
        self._path, self._saved = checkpoint.path / "state.npz", time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved >= SECONDS_PER_SEGMENT

    def open(self, like: State) -> Snapshot | None:
        """The stored snapshot, if there is one, fitted to the plan's budget."""
        snapshot = self._load(like) if self._path.exists() else None
        if self._checkpoint.legs[-1].budget != self._plan.budget:
            start = 0 if snapshot is None else int(snapshot.state.evaluations)
            self._checkpoint.add_leg(Leg(int(self._plan.budget), start, afresh=False))
        return snapshot

    def save(self, snapshot: Snapshot) -> None:
        counts = {"position": np.int32(snapshot.position), "budget": np.int32(self._plan.budget)}
        save_state(self._path, {"state": snapshot.state, "history": snapshot.history, **counts})
        self._saved = time.monotonic()

    def _load(self, like: State) -> Snapshot:
        plan, archive = self._plan, read_archive(self._path)
        state = restore(archive, transitions.with_origin(like, plan.algorithm), "['state']")
        stored = {name: array for name, (_, array) in archive.arrays.items()}
        try:
            history = [stored[f"['history'][{i}]"] for i in range(3)]
            position = int(stored["['position']"])
        except KeyError as error:
            raise ValueError(f"{archive.path} is not the snapshot of a run.") from error
        budget = int(stored.get("['budget']", self._checkpoint.legs[0].budget))
        if budget == plan.budget:
            return Snapshot(state, history, position)
        share = jax.device_put(plan.task.budget)
        state = dataclasses.replace(state, limit=share, task=state.task.replace(budget=share))
        # Each new mark takes the last entry that used no more evaluations.
        marks = [plan.budget] if plan.marks is None else plan.marks
        rows = np.searchsorted(log_spaced(budget, len(history[0])), marks, "right")
        history = [column[np.maximum(rows - 1, 0)] for column in history]
        return Snapshot(state, history, min(position, int(state.evaluations)))
