"""A method's search in the stepwise loop: its batches, its history, and what it is told besides."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from randjax.cache.functions import cached
from randjax.core import screening, transitions
from randjax.core.known import padded
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.cache import EvaluationCache, Point
from randjax.drivers.stepwise.stepper import Stepper
from randjax.objectives.request import Request, active_rows

_inform = cached(transitions.inform)


class Search:
    """A `Stepper`, kept in step with a run that also spends evaluations elsewhere.

    Values are in the minimised sign.

    Attributes:
        extra: Evaluations that the method did not ask for, and has not yet been informed of.
        is_screened: Python repairs each batch or spares its repeats, so it must see every one.
    """

    def __init__(
        self, plan: Plan, cache: EvaluationCache, *, for_jax: bool, in_block: bool
    ) -> None:
        self.stepper = Stepper(plan.for_programs(), for_jax=for_jax, in_block=in_block)
        self.extra: list[tuple[Point, float]] = []
        self._cache, self._repairer = cache, plan.repairer()
        self._task, self._algorithm = jax.device_get(plan.task), plan.algorithm
        # Without constraints, the step of a JAX objective spares the repeats itself.
        self.is_screened = self._task.constrained or not (for_jax or self._task.is_plain)
        self._limit, self._added_budget = int(plan.task.budget), 0
        self._marks = [] if plan.marks is None else plan.marks.tolist()
        self._entries: list[Any] = []
        self._spared: list[tuple[int, Point]] = []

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
        if self.extra or self._added_budget or limit != self._limit:
            if self.extra:
                self._keep_history(spent)
            state = self._informed(stepper.state())
            budget = min(int(state.task.budget) + self._added_budget, np.iinfo(np.int32).max)
            counts: Any = np.array([budget, limit], np.int32)
            task = state.task.replace(budget=counts[0])
            stepper.write(dataclasses.replace(state, task=task, limit=counts[1]))
            self._limit, self._added_budget, self.extra = limit, 0, []
        if self._marks and not stepper.finished:
            self._keep_history(min(spent + stepper.size, end))
        return not stepper.finished

    def request(self, spent: int) -> Request:
        """The rows of the prepared batch that need an evaluation, numbered after `spent`."""
        stepper = self.stepper
        points = self._screened() if self.is_screened else stepper.points
        mask, self._values = stepper.mask, np.full(stepper.size, np.nan)
        for row in np.flatnonzero(mask) if self._cache.known else ():
            if (value := self._cache.take_known(points[row])) is not None:
                self._values[row], mask[row] = value, False
        self._rows, request = active_rows(points, mask, stepper.groups, stepper.streams, spent)
        return request

    def complete(self, told: list[float]) -> Float[np.ndarray, " b"]:
        """The whole batch's values, given those of the request."""
        for row, value in zip(self._rows, told, strict=True):
            self._values[row] = value
        for row, point in self._spared:
            self._values[row] = self._cache.value(point)
        return self._values

    def step(self, told: list[float]) -> None:
        """Advance by the values of the request."""
        self.stepper.tell(self.complete(told))

    def hurry(self, evaluate: Callable[[Any], Any], seconds: float) -> None:
        """Step with a program that reads each batch from the buffer, and so needs no request.

        It makes one batch, and goes on for `seconds` or until the history needs an entry.
        """
        stepper, deadline = self.stepper, time.monotonic() + seconds
        marks = [mark for mark in self._marks[len(self._entries) :] if mark < self._limit]
        last_start = marks[0] - stepper.size if marks else self._limit
        while True:
            stepper.step(evaluate(stepper.words) if stepper.cost else None)
            if stepper.finished or stepper.evaluations > last_start or time.monotonic() >= deadline:
                return

    def restore_history(self, columns: list[np.ndarray], position: int) -> None:
        """Take over a snapshot's entries at the marks up to `position`."""
        passed = sum(mark <= position for mark in self._marks[:-1])
        self._entries = list(zip(*columns, strict=True))[:passed]

    def recount_history(self, numbers: Any, points: Any, values: Any) -> None:
        """Fill the history up to these evaluations, which an earlier search made."""
        values = np.where(np.isfinite(values), values, np.inf).astype(points.dtype)
        for mark in self._marks:
            if mark <= max(numbers):
                so_far = np.where(np.asarray(numbers) <= mark, values, np.inf)
                row = np.argmin(so_far)
                self._entries.append((points[row], so_far[row], so_far[row]))

    def read(self, others: Any = ()) -> tuple[State, Any]:
        """The state and its history entry. The lowest point may be among `extra` or `others`."""
        state = own = self.stepper.state()
        for point, seen in (*self.extra, *others):
            with np.errstate(over="ignore"):
                seen = np.asarray(seen, point.dtype)
            if -np.inf < seen < state.best_value:
                lowest: Any = {"best_x": point, "best_value": seen}
                state = dataclasses.replace(state, **lowest)
        return state, self._entry(None if state is own else state)

    def history(self, last: Any) -> list[np.ndarray]:
        """The history's columns, with `last` at each mark that is not yet passed."""
        entries = self._entries + [last] * (max(len(self._marks), 1) - len(self._entries))
        return [np.stack(column) for column in zip(*entries, strict=True)]

    def settled(self, x: Point, state: State) -> Point:
        """A point moved into the constraints, or the lowest point if that fails."""
        return x if self._repairer is None else self._repairer.settle(x, state.best_x)

    def _screened(self) -> Float[np.ndarray, "b d"]:
        """Repair the stepper's batch and free its repeats. Returns the points to evaluate."""
        stepper, task = self.stepper, self._task
        repair = None if self._repairer is None else self._repair
        batch = screening.screen(task, stepper.points, stepper.mask, repair, self._cache.repeats)
        if repair is not None:
            stepper.amend(points=batch.x, distance=batch.distance, mask=batch.mask, free=batch.free)
        elif batch.free.any():
            stepper.amend(mask=batch.mask, free=batch.free)
        points = task.snap(batch.x)
        self._spared = [(row, points[row]) for row in np.flatnonzero(batch.repeated).tolist()]
        return points

    def _repair(self, points: Float[np.ndarray, "b d"]) -> tuple[Any, Any, Any]:
        assert self._repairer is not None
        moved, feasible, guide = points.copy(), self.stepper.mask, self.stepper.guide
        distance = np.zeros(len(points), points.dtype)
        moved[~feasible] = self._task.snap(points[~feasible])
        for row in np.flatnonzero(feasible):
            moved[row], feasible[row], distance[row], _ = self._repairer.repair(points[row], guide)
        return moved, feasible, distance

    def _entry(self, state: State | None = None) -> tuple[Any, Any, Any]:
        x, value, lowest = self.stepper.entry(state)
        if self._repairer is not None:
            x = self.settled(x, state or self.stepper.state())
        return x, value, lowest

    def _informed(self, state: State) -> State:
        if not self.extra:
            return state
        points, values = zip(*self.extra, strict=True)
        with self.stepper.precision():
            return _inform(self._algorithm, state, *padded(points, values, self._task.dtype))

    def _keep_history(self, count: int) -> None:
        """Record the present answer at each mark below `count`."""
        while len(self._entries) < len(self._marks) and self._marks[len(self._entries)] < count:
            self._entries.append(self._entry())
