"""Holding an outside solver's loop to its budget and bounds, and noting its answers."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.core.result import Status
from randjax.core.solver import Solver
from randjax.core.task import Task
from randjax.experiments.running.recording import as_number

_Point = Float[np.ndarray, " d"]
# It takes a whole point, the evaluation's 1-based index, and its shared stream or -1.
Observe = Callable[[_Point, int, int], float]


class _BudgetSpent(BaseException):
    """Not an `Exception`, so that a solver which guards its calls is still stopped."""


class SolverAdapter:
    """One run of a solver. It sees only the coordinates that the bounds leave free.

    Args:
        marks: The counts at which to note the answer. The last is the budget.
        record: The quantities to note with it.

    Attributes:
        points, recorded: The answer and the quantities at each mark.
        lowest_points: The point with the lowest observed value, at each mark.
    """

    def __init__(self, task: Task, marks: Sequence[int], record: Sequence[str]) -> None:
        self._marks = marks
        self._start = np.array(task.x0, float)
        lower, upper = np.array(task.lower, float), np.array(task.upper, float)
        self._free = lower < upper
        self._bounds = lower[self._free], upper[self._free]
        self._box = tuple(np.array(side, float)[self._free] for side in task.box)
        self._scale = np.array(task.scale, float)[self._free]
        self._lowest, self._lowest_value = self._start, math.inf
        self._answer: _Point | None = None
        self._quantities = dict.fromkeys(record, math.nan)
        self._error: Exception | None = None
        self.spent = 0
        self.points: list[_Point] = []
        self.lowest_points: list[_Point] = []
        self.recorded: dict[str, list[float]] = {name: [] for name in record}

    def run(
        self, solver: Solver, observe: Observe, rng: np.random.Generator, *, noisy: bool
    ) -> Status:
        """Let the solver's loop run until it returns or its budget is spent."""
        streams = [-1] if solver.replications is None else range(solver.replications)
        start, fn = self._start[self._free], functools.partial(self._evaluate, observe, streams)
        offered = {
            "bounds": tuple(side.copy() for side in self._bounds),
            "box": self._box,
            "scale": self._scale,
            "budget": math.ceil(self._marks[-1] / len(streams)),
            "rng": rng,
            "noisy": noisy,
            "report": self._report,
        }
        keywords = {name: offered[name] for name in solver.wanted} | solver.options
        with contextlib.suppress(_BudgetSpent):
            if not len(start):
                fn(start)
            elif (answer := solver.solve(fn, start, **keywords)) is not None:
                self._report(getattr(answer, "x", answer))  # SciPy's results hold it as `x`.
        if self._error is not None:  # The solver swallowed it.
            raise self._error
        while len(self.points) < len(self._marks):
            self._note()
        if self._lowest_value == math.inf:
            return Status.NO_FINITE_VALUE
        return Status.BUDGET_SPENT if self.spent == self._marks[-1] else Status.CONVERGED

    def _evaluate(self, observe: Observe, streams: Sequence[int], x: Any) -> float:
        point, total = self._whole(x, "fn takes"), 0.0
        for stream in streams:
            total += self._spend(observe, point, stream)
        value = total / len(streams)
        if value < self._lowest_value:
            self._lowest, self._lowest_value = point, value
        return value

    def _spend(self, observe: Observe, point: _Point, stream: int) -> float:
        if self.spent == self._marks[-1] or self._error is not None:
            raise _BudgetSpent
        # Only now has the solver said all that it made of the evaluations so far.
        if self.spent == self._marks[len(self.points)]:
            self._note()
        self.spent += 1
        if not np.isfinite(point).all():
            return math.inf
        try:
            value = observe(point, self.spent, stream)
        except Exception as error:
            self._error = error
            raise
        return value if math.isfinite(value) else math.inf

    def _report(self, x: Any = None, /, **quantities: Any) -> None:
        if x is not None:
            point = self._whole(x, "A solver must report and return")
            self._answer = point if np.isfinite(point).all() else None
        for name in quantities.keys() & self._quantities.keys():
            self._quantities[name] = float(as_number(np.asarray(quantities[name], float)))

    def _note(self) -> None:
        self.points.append(self._lowest if self._answer is None else self._answer)
        self.lowest_points.append(self._lowest)
        for name, value in self._quantities.items():
            self.recorded[name].append(value)

    def _whole(self, x: Any, rule: str) -> _Point:
        shape, found = self._bounds[0].shape, np.asarray(x, float if np.isscalar(x) else None)
        if found.dtype.kind not in "biuf" or (found.shape or (1,)) != shape:
            raise ValueError(f"{rule} one point, of shape {shape}; got shape {found.shape}.")
        point = self._start.copy()
        point[self._free] = np.minimum(np.maximum(found, self._bounds[0]), self._bounds[1])
        return point
