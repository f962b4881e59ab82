"""The compiled driver in pieces, so that Python can watch, stop and save between them."""

import dataclasses
import functools
import time

import jax
import numpy as np

from randjax.core import transitions
from randjax.core.result import Result
from randjax.drivers import launch
from randjax.drivers.checkpoints.folder import Checkpoint, Leg
from randjax.drivers.checkpoints.migration import restore
from randjax.drivers.checkpoints.snapshot import read_archive, save_state
from randjax.drivers.plan import Plan, log_spaced
from randjax.drivers.progress import Watcher, attach_result, interim
from randjax.objectives.objective import Objective

_SECONDS_PER_SEGMENT = 0.25
_SNAPSHOT = "state.npz"


def run(
    plan: Plan, objective: Objective, checkpoint: Checkpoint | None, watcher: Watcher
) -> Result:
    """Run as `loop.run` does, continuing from the checkpoint's snapshot if there is one."""
    segments = _Segments(plan, objective, checkpoint)
    try:
        stopped = segments.search(watcher)
        return jax.block_until_ready(segments.result(stopped))
    except KeyboardInterrupt as interrupt:
        attach_result(interrupt, segments.result(stopped=True))
        raise


class _Segments:
    """A search that has made every batch that is sure to fit in `position` evaluations."""

    def __init__(self, plan: Plan, objective: Objective, checkpoint: Checkpoint | None) -> None:
        self._plan, self._objective = plan, objective
        self._marks = [int(plan.budget)] if plan.marks is None else plan.marks.tolist()
        self._stages = launch.stages(plan, objective)
        self._state, self._position = self._stages.begin(), 0
        shapes = (plan.task.dim,), (), ()  # the answer, its value and the lowest value
        self._history = [np.zeros((len(self._marks), *shape), plan.task.dtype) for shape in shapes]
        self._snapshot = None if checkpoint is None else checkpoint.path / _SNAPSHOT
        self._saved = time.monotonic()
        if checkpoint is not None:
            if (checkpoint.path / _SNAPSHOT).exists():
                self._load(checkpoint)
            if checkpoint.legs[-1].budget != plan.budget:
                start = int(self._state.evaluations)
                checkpoint.add_leg(Leg(int(plan.budget), start, afresh=False))

    def search(self, watcher: Watcher) -> bool:
        """Search to the end. Returns whether the callback stopped it first."""
        stride, size, shown = 1, 1, 0
        for index, mark in enumerate(self._marks):
            while self._position < mark:
                started = time.monotonic()
                count = int(self._state.evaluations)
                if watcher.callback is None:
                    position = self._position + stride
                else:  # One batch at a time; a continued run first shows where it stands.
                    position = count + size if count == shown else self._position
                position = min(max(position, self._position, 1), mark)
                state, news = self._stages.advance(self._state, position)
                entry, finished, size = jax.device_get(news)
                for column, part in zip(self._history, entry, strict=True):
                    column[index:] = part
                self._state, self._position = state, self._marks[-1] if finished else position
                if time.monotonic() - started < _SECONDS_PER_SEGMENT:
                    stride = min(2 * stride, self._marks[-1])

                count, size, exact = int(state.evaluations), int(size), not self._objective.noisy
                progress = functools.partial(interim, self._plan, state, entry, count, exact)
                stop = True  # so that an exception from the callback saves too
                try:
                    stop = count > shown and watcher.stops(count, progress) and not finished
                finally:
                    self._save(stop or finished or watcher.callback is None)
                if stop:
                    return True
                shown = count
        return False

    def result(self, stopped: bool) -> Result:
        result = self._stages.finish(self._state, self._history, stopped)
        return dataclasses.replace(result, x=self._plan.layout.labelled(result.x))

    def _save(self, now: bool) -> None:
        due = now or time.monotonic() - self._saved > _SECONDS_PER_SEGMENT
        if self._snapshot is not None and due:
            counts = {"position": np.int32(self._position), "budget": np.int32(self._plan.budget)}
            save_state(self._snapshot, {"state": self._state, "history": self._history, **counts})
            self._saved = time.monotonic()

    def _load(self, checkpoint: Checkpoint) -> None:
        plan, archive = self._plan, read_archive(checkpoint.path / _SNAPSHOT)
        like = transitions.with_origin(self._state, plan.algorithm)
        state = restore(archive, like, "['state']")
        stored = {name: array for name, (_, array) in archive.arrays.items()}
        try:
            history = [stored[f"['history'][{i}]"] for i in range(len(self._history))]
            position = int(stored["['position']"])
        except KeyError as error:
            raise ValueError(f"{archive.path} is not the snapshot of a run.") from error
        budget = int(stored.get("['budget']", checkpoint.legs[0].budget))
        if budget != plan.budget:
            share = jax.device_put(plan.task.budget)
            state = dataclasses.replace(state, limit=share, task=state.task.replace(budget=share))
            position = min(position, int(state.evaluations))
            # Each new mark takes the last entry that used no more evaluations.
            rows = np.searchsorted(log_spaced(budget, len(history[0])), self._marks, "right")
            history = [column[np.maximum(rows - 1, 0)] for column in history]
        self._state, self._history, self._position = state, history, position
