"""A method's search on the host: its batches, its history, and what it is told besides."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from randjax.cache.functions import cached
from randjax.core import transitions
from randjax.core.known import padded
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.stepper import Stepper

_inform = cached(transitions.inform)


class Search:
    """A `Stepper`, kept in step with a run that also spends evaluations elsewhere."""

    def __init__(self, plan: Plan) -> None:
        self.stepper = Stepper(plan.for_programs())
        self._plan, self._repairer = plan, plan.repairer()
        self._limit = int(plan.task.budget)
        self._added_budget = 0
        self._news: list[tuple[Float[np.ndarray, " d"], float]] = []
        self._marks = [] if plan.marks is None else plan.marks.tolist()
        self._entries: list[Any] = []

    def queue(self, point: Float[np.ndarray, " d"], value: float) -> None:
        """Keep an evaluation that the method did not ask for until its next batch."""
        self._news.append((point, value))

    def plan_for_more(self, evaluations: int) -> None:
        """Raise the budget that the method plans for, from its next batch on."""
        self._added_budget += evaluations

    def prepare(self, spent: int, end: int) -> bool:
        """Bring the next batch up to date. Returns whether the search goes on.

        Args:
            spent: The run's evaluations so far, those outside the search too.
            end: The count at which the search must end.
        """
        stepper = self.stepper
        limit = stepper.evaluations + end - spent
        if self._news or self._added_budget or limit != self._limit:
            if self._news:
                self._keep_history(spent)
            state = self._informed(stepper.read()[0])
            budget = min(int(state.task.budget) + self._added_budget, np.iinfo(np.int32).max)
            counts: Any = np.array([budget, limit], np.int32)
            task = state.task.replace(budget=counts[0])
            stepper.write(dataclasses.replace(state, task=task, limit=counts[1]))
            self._limit, self._added_budget, self._news = limit, 0, []
        if self._marks and not stepper.finished:
            self._keep_history(min(spent + stepper.size, end))
        return not stepper.finished

    def recount(self, numbers: Any, points: Any, values: Any) -> None:
        """Fill the history up to these evaluations, which an earlier search made."""
        values = np.where(np.isfinite(values), values, np.inf).astype(points.dtype)
        for mark in self._marks:
            if mark <= max(numbers):
                so_far = np.where(np.asarray(numbers) <= mark, values, np.inf)
                row = np.argmin(so_far)
                self._entries.append((points[row], so_far[row], so_far[row]))

    def read(self, others: list[tuple[Float[np.ndarray, " d"], float]]) -> tuple[State, Any]:
        """The state and its history entry. The lowest point may be among the news or `others`."""
        state, (x, value, _) = self._read()
        for point, seen in self._news + others:
            if -np.inf < seen < state.best_value:
                lowest: Any = {"best_x": point, "best_value": np.asarray(seen, point.dtype)}
                state = dataclasses.replace(state, **lowest)
        return state, (x, value, state.best_value)

    def history(self, last: Any) -> list[np.ndarray]:
        """The history's columns, with `last` at each mark that is not yet passed."""
        entries = self._entries + [last] * (len(self._marks) - len(self._entries))
        return [np.stack(column) for column in zip(*entries, strict=True)]

    def settled(self, x: Float[np.ndarray, " d"], state: State) -> Float[np.ndarray, " d"]:
        """A method's answer, moved into the constraints."""
        return x if self._repairer is None else self._repairer.settle(x, state.best_x)

    def _read(self) -> tuple[State, Any]:
        state, (x, *values) = self.stepper.read()
        return state, (self.settled(x, state), *values)

    def _informed(self, state: State) -> State:
        if not self._news:
            return state
        points, values = zip(*self._news, strict=True)
        news = padded(points, values, self._plan.task.dtype)
        with jax.enable_x64(True):
            return _inform(self._plan.algorithm, state, *news)

    def _keep_history(self, count: int) -> None:
        """Record the present answer at each mark below `count`."""
        while len(self._entries) < len(self._marks) and self._marks[len(self._entries)] < count:
            self._entries.append(self._read()[1])
