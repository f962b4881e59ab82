"""Running the compiled driver from ordinary Python, outside `jit` and `vmap`."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from randjax.cache.functions import cached_jit
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.progress import attach_result
from randjax.drivers.stepwise import apart
from randjax.drivers.traced import loop, meshes
from randjax.drivers.traced.objective import trace_objective
from randjax.objectives.objective import Objective


def launch(plan: Plan, objective: Objective) -> Result:
    """Make a run, in the way that gives its answer soonest.

    No argument is traced, though the objective may close over a value that is.
    """
    if not apart.suits(plan, objective):
        return meshes.run(plan, objective)
    run = apart.Apart(plan, objective)
    state, entries = run.begin(), []
    marks = [int(plan.budget)] if plan.marks is None else plan.marks.tolist()
    try:
        for mark in marks:
            state, (entry, *_) = run.advance(state, mark)
            entries.append(entry)
        return run.finish(state, _columns(entries))
    except KeyboardInterrupt as interrupt:
        state, entry = run.read()
        entries += [entry] * (len(marks) - len(entries))
        result = run.finish(state, _columns(entries), stopped=True)
        attach_result(interrupt, dataclasses.replace(result, x=plan.layout.labelled(result.x)))
        raise


def _columns(entries: list[Any]) -> list[np.ndarray]:
    return [np.stack(column) for column in zip(*entries, strict=True)]


def stages(plan: Plan, objective: Objective) -> "Fused | apart.Apart":
    """The same run as `launch` makes, in stages between which Python can act."""
    if apart.suits(plan, objective):
        return apart.Apart(plan, objective)
    return Fused(plan, trace_objective(plan, objective))


class Fused(eqx.Module):
    """The stages of a run whose loop holds the objective."""

    plan: Plan
    objective: Objective

    @cached_jit
    def begin(self) -> State:
        """The state before the first evaluation."""
        return self.plan.begin()

    def advance(self, state: State, mark: int) -> tuple[State, Any]:
        """Search as `loop.search` does. With the state come its entry, its end and batch size."""
        return self._advance(state, np.int32(mark))

    @cached_jit
    def finish(self, state: State, checkpoints: Any, stopped: bool = False) -> Result:
        """Confirm and report, as `loop.finish` does."""
        return loop.finish(self.plan, self.objective, state, checkpoints, stopped)

    @cached_jit
    def _advance(self, state: State, mark: Any) -> tuple[State, Any]:
        plan = self.plan
        state = loop.search(plan, self.objective, state, mark)
        return state, (plan.checkpoint(state), plan.finished(state), loop.batch_size(plan, state))
