"""The compiled driver in pieces, so that Python can show progress and save between them."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from randjax.core.objective import Objective
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.checkpoints.snapshot import load_state, save_state
from randjax.drivers.compiled import loop
from randjax.drivers.plan import Plan

_SECONDS_PER_SEGMENT = 0.25

_begin = eqx.filter_jit(Plan.begin)
_finish = eqx.filter_jit(loop.finish)


@eqx.filter_jit
def _advance(plan: Plan, objective: Objective, state: State, mark: Any) -> tuple[State, Any, Any]:
    state = loop.search(plan, objective, state, mark)
    return state, plan.checkpoint(state), plan.finished(state)


def run(
    plan: Plan, objective: Objective, folder: Path | None, report: Callable[[int], None] | None
) -> Result:
    """Run as `loop.run` does, continuing from the snapshot in `folder` if there is one."""
    marks = [int(plan.budget)] if plan.marks is None else plan.marks.tolist()
    state = _begin(plan)
    entry = eqx.filter_eval_shape(Plan.checkpoint, plan, state)
    checkpoints = [np.zeros((len(marks), *part.shape), part.dtype) for part in entry]
    position = 0
    snapshot = None if folder is None else folder / "state.npz"
    if snapshot is not None and snapshot.exists():
        like = {"state": state, "history": checkpoints, "position": np.int32(position)}
        saved: Any = load_state(snapshot, like=like)
        state, checkpoints, position = saved["state"], saved["history"], int(saved["position"])

    stride = 1
    for index, mark in enumerate(marks):
        while position < mark:
            started = time.monotonic()
            position = min(position + stride, mark)
            state, entry, finished = _advance(plan, objective, state, np.int32(position))
            for column, part in zip(checkpoints, jax.device_get(entry), strict=True):
                column[index:] = part
            if finished:
                position = marks[-1]
            if time.monotonic() - started < _SECONDS_PER_SEGMENT:
                stride = min(2 * stride, marks[-1])
            if snapshot is not None:
                progress = {"state": state, "history": checkpoints, "position": np.int32(position)}
                save_state(snapshot, progress)
            if report is not None:
                report(int(state.evaluations))
    return _finish(plan, objective, state, checkpoints)
