"""The traced loop in segments, so that Python can watch, stop and save between them."""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from randjax.cache.functions import cached_jit
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.checkpoints.folder import Checkpoint
from randjax.drivers.checkpoints.saved_run import SECONDS_PER_SEGMENT, SavedRun, Snapshot
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Watcher, attach_result, interim
from randjax.drivers.traced import loop
from randjax.drivers.traced.objective import trace_objective
from randjax.objectives.objective import Objective

_begin = cached_jit(Plan.begin)
_finish = cached_jit(loop.finish)


@cached_jit
def _advance(plan: Plan, objective: Objective, state: State, mark: Any) -> tuple[State, Any]:
    state = loop.search(plan, objective, state, mark)
    return state, (plan.entry(state), plan.finished(state), loop.batch_size(plan, state))


def run(
    plan: Plan, objective: Objective, checkpoint: Checkpoint | None, watcher: Watcher
) -> Result:
    """Run as `loop.run` does, continuing from the checkpoint's snapshot if there is one."""
    segments = _Segments(plan, trace_objective(plan, objective), checkpoint)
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
        shapes = (plan.task.dim,), (), ()  # the answer, its value and the lowest value
        history = [np.zeros((len(self._marks), *shape), plan.task.dtype) for shape in shapes]
        first = Snapshot(_begin(plan), history, 0)
        self._file = None if checkpoint is None else SavedRun(plan, checkpoint)
        stored = None if self._file is None else self._file.open(first.state)
        self._state, self._history, self._position = stored or first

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
                state, news = _advance(self._plan, self._objective, self._state, np.int32(position))
                entry, finished, size = jax.device_get(news)
                for column, part in zip(self._history, entry, strict=True):
                    column[index:] = part
                self._state, self._position = state, self._marks[-1] if finished else position
                if time.monotonic() - started < SECONDS_PER_SEGMENT:
                    stride = min(2 * stride, self._marks[-1])

                count, size, exact = int(state.evaluations), int(size), not self._objective.noisy
                progress = functools.partial(interim, self._plan, state, entry, count, exact)
                stop = True  # An exception from the callback must save the run too.
                try:
                    stop = count > shown and watcher.stops(count, progress) and not finished
                finally:
                    self._save(stop or finished or watcher.callback is None)
                if stop:
                    return True
                shown = count
        return False

    def result(self, stopped: bool) -> Result:
        result = _finish(self._plan, self._objective, self._state, self._history, stopped)
        return dataclasses.replace(result, x=self._plan.layout.labelled(result.x))

    def _save(self, now: bool) -> None:
        if self._file is not None and (now or self._file.is_due):
            self._file.save(Snapshot(self._state, self._history, self._position))
