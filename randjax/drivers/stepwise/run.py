"""The course of a run on the host: search, test for noise, confirm.

It makes no call itself. It shows a request and is told the values, by a `BlackBox`'s loop, by a
journal that is replayed, or by the user of a `Study`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from randjax.cache.functions import cached
from randjax.checks.keys import is_key
from randjax.core.result import Result
from randjax.drivers.checkpoints.journal import Event
from randjax.drivers.checkpoints.replay import Diverged, check_point
from randjax.drivers.conclusion import Tally, Values, candidate, conclude, first_half
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Progress, interim
from randjax.drivers.stepwise.memory import Memory
from randjax.drivers.stepwise.screen import Screen
from randjax.drivers.stepwise.search import Search
from randjax.objectives.request import Request, active_rows

# How often the lowest value must repeat exactly for the objective to count as deterministic.
_REPEATS = 2

_candidate = cached(candidate)
_conclude = cached(conclude)

Point = Float[np.ndarray, " d"]
# A request, and what to do with its values.
_Turn = tuple[Request, Callable[[list[float]], None]]


class HostRun:
    """One run of a plan. Values come in the objective's own sign.

    Args:
        earlier: The events of this run so far, if their search cannot be continued.
        noisy: The objective declares its noise.
        parallel: Fewer rounds matter more than one evaluation.

    Attributes:
        request: What the run waits for, or `None` once it is over.
        waiting: The request's rows that have no value yet, by their evaluation's index.
        spent: The last index in use.
        evaluations: How many values it has been told.
    """

    def __init__(
        self, plan: Plan, earlier: Sequence[Event] = (), *, noisy: bool, parallel: bool = False
    ) -> None:
        self.plan = plan
        told = {number: (x, value) for number, x, value in earlier if value is not None}
        self.spent = max((event.number for event in earlier), default=0)
        self.evaluations = len(told)
        self._declared, self._parallel = noisy, parallel
        self._exact: bool | None = False if noisy else None  # None until it is tested
        self._memory = Memory()
        self._screen = Screen.of(plan, noisy=noisy)
        self._answer: Point | None = None  # fixed once its confirmation begins
        self._measurements: dict[int, float | None] = {}
        self._start_search(told)
        self._course = self._turns()
        self._next_turn()

    def tell(self, evaluation: int, point: Point, value: float) -> None:
        """Take one value. The last of a request's brings the next request."""
        self.evaluations += 1
        if self._exact is None:
            self._memory.note(point, value)
        if self._screen is not None:
            self._screen.note(point, value)
        row = self.waiting.pop(evaluation, None)
        if evaluation in self._measurements:
            self._measurements[evaluation] = value
        elif row is None:
            self.search.queue(point, self._minimised(value))
        if row is not None:
            self._values[row] = value
            if not self.waiting:
                self.move_on()

    def replay(self, event: Event) -> None:
        """Take a stored evaluation, or raise `Diverged`."""
        if self.request is None or event.number not in self.waiting or event.value is None:
            raise Diverged
        point = self.request.points[self.waiting[event.number]]
        check_point(self.plan, point, event.point)
        self.tell(event.number, point, event.value)

    def move_on(self) -> None:
        """End the request. Rows without a value count as failed, though it may still be told."""
        self._receive(self._values)
        self._next_turn()

    def spare(self) -> tuple[int, Point | None]:
        """Spend an index outside the request. Once the search is over, it measures the answer."""
        self.spent += 1
        if self._searching and self.spent <= self.plan.task.budget:
            return self.spent, None
        self._measurements[self.spent] = None
        return self.spent, self._fixed_answer()

    def extend(self, plan: Plan) -> None:
        """Go on with a larger budget, after the request in hand."""
        self.search.plan_for_more(int(plan.task.budget) - int(self.plan.task.budget))
        self.plan, self._answer, self._measurements = plan, None, {}
        self._course = self._turns()
        if self.request is None:
            self._next_turn()

    def progress(self) -> Progress:
        """The answer so far."""
        state, entry = self.search.read([])
        exact = self._noise() is not Values.NOISY
        return interim(self.plan, state, entry, self.evaluations, exact)

    def result(self, *, stopped: bool = False) -> Result:
        """The result from what has been told. It leaves the run as it is."""
        unfinished = []
        if self.request is not None and self._searching:
            unfinished = list(
                zip(self.request.points, map(self._minimised, self._values), strict=True)
            )
        state, entry = self.search.read(unfinished)
        tally, measured = self._tally(entry[0] if self._answer is None else self._answer)
        if not measured:
            tally = Tally.of(entry[0])
        history, noise = self.search.history(entry), self._noise()
        plan = self.plan.for_programs()
        counts = np.int32(measured), history, noise, np.bool_(stopped)
        with jax.enable_x64(True):
            result = jax.tree.map(_to_host, _conclude(plan, state, entry[1], tally, *counts))
        if (repairer := self.plan.repairer()) is not None:
            result = dataclasses.replace(result, _violation=repairer.violation(result._flat))
        if result.history is not None:
            points = plan.layout.resolved(result.history.x)
            result = dataclasses.replace(
                result, history=dataclasses.replace(result.history, x=points)
            )
        x, evaluations = plan.layout.labelled(result.x), np.int32(self.evaluations)
        return dataclasses.replace(result, x=x, evaluations=evaluations)

    def _start_search(self, earlier: dict[int, tuple[Point, float]]) -> None:
        plan, numbers = self.plan, list(earlier)
        known = [] if plan.known is None else list(zip(*jax.device_get(plan.known), strict=True))
        known = [(x, value) for x, value in known if np.isfinite(x).all()]
        known += [(x, self._minimised(value)) for x, value in earlier.values()]
        if self.spent:
            plan = plan.after(self.spent)
        if earlier:
            points, values = map(np.array, zip(*known, strict=True))
            plan = plan.knowing(points, values)
        self.search = Search(plan)
        for x, value in known:
            self.search.queue(x, value)
            self._memory.know(x, plan.sign * float(value), reuse=not self._declared)
            if self._screen is not None:
                self._screen.note(x, plan.sign * float(value))
        if earlier:
            self.search.recount(numbers, points[-len(numbers) :], values[-len(numbers) :])
            if max(numbers) > self.plan.task.budget:
                self._adopt_confirmation(earlier)

    def _adopt_confirmation(self, earlier: dict[int, tuple[Point, float]]) -> None:
        """The earlier search was complete, so its last evaluations measured its answer."""
        self._answer = answer = earlier[max(earlier)][0]
        self._measurements = {
            number: value
            for number, (x, value) in earlier.items()
            if number > self.plan.task.budget and np.array_equal(x, answer)
        }

    def _next_turn(self) -> None:
        self.request: Request | None
        self._receive: Callable[[list[float]], None]
        self.request, self._receive = next(self._course, (None, _ignore))
        evaluations = () if self.request is None else self.request.evaluations
        self.waiting = {evaluation: row for row, evaluation in enumerate(evaluations)}
        self._values = [math.nan] * len(evaluations)
        self.spent += len(evaluations)

    def _turns(self) -> Iterator[_Turn]:
        plan, budget = self.plan, int(self.plan.budget)
        yield from self._search_until(int(plan.task.budget))
        count = min(int(plan.confirm), budget - self.spent)
        testable = plan.default_confirm and count >= _REPEATS + 2 and self._answer is None
        if self._exact is None and testable:
            before = self.spent
            yield from self._test_for_noise()
            count -= self.spent - before
        if self._exact:
            if self._answer is None:
                yield from self._search_until(budget - 1)
            count = 1
        yield from self._confirm(count)

    def _search_until(self, end: int) -> Iterator[_Turn]:
        stepper, self._searching = self.search.stepper, True
        while self.search.prepare(self.spent, end):
            points = stepper.points if self._screen is None else self._screen.admit(stepper)
            mask, values = stepper.mask, np.full(stepper.size, np.nan)
            if self._memory.reusable:
                mask = self._reuse(points, mask, values)
            batch = points, mask, stepper.groups, stepper.streams
            rows, request = active_rows(*batch, self.spent)
            if rows:
                yield request, functools.partial(self._step, values, rows)
            else:
                self._step(values, [], [])
        self._searching = False

    def _step(self, values: Float[np.ndarray, " b"], rows: list[int], told: list[float]) -> None:
        for row, value in zip(rows, told, strict=True):
            values[row] = value
        if self._screen is not None:
            self._screen.complete(values)
        self.search.stepper.tell(values)

    def _reuse(self, points: np.ndarray, mask: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Fill in the values that are known, and return the mask of the rest."""
        mask = mask.copy()
        for row in np.flatnonzero(mask):
            if (value := self._memory.recall(points[row])) is not None:
                values[row], mask[row] = value, False
        return mask

    def _test_for_noise(self) -> Iterator[_Turn]:
        """Under noise the lowest value is the luckiest draw, and the least likely to recur."""
        state, _ = self.search.read([])
        repeats: list[float] = []
        exact = math.isfinite(state.best_value)
        while exact and len(repeats) < _REPEATS and self.spent < self.plan.budget:
            yield self._at(state.best_x, _REPEATS if self._parallel else 1), repeats.extend
            exact = all(self._minimised(value) == state.best_value for value in repeats)
        self._exact = exact

    def _confirm(self, count: int) -> Iterator[_Turn]:
        for made, more in ((0, first_half(count)), (first_half(count), count // 2)):
            more = min(more, int(self.plan.budget) - self.spent)
            if more > 0:
                lowest_x = self.search.read([])[0].best_x
                tally, _ = self._tally(self._fixed_answer())
                self._answer = np.asarray(tally.aim(made, count, lowest_x).x)
                request = self._at(self._answer, more)
                self._measurements.update(dict.fromkeys(request.evaluations))
                yield request, _ignore

    def _fixed_answer(self) -> Point:
        if self._answer is None:
            state, _ = self.search.read([])
            with jax.enable_x64(True):
                x, _ = _candidate(self.plan.for_programs(), state, self._exact is False)
            self._answer = self.search.settled(np.asarray(x), state)
        return self._answer

    def _at(self, x: Any, count: int) -> Request:
        indices = range(self.spent + 1, self.spent + 1 + count)
        return Request(np.broadcast_to(x, (count, len(x))), indices, indices)

    def _tally(self, x: Point) -> tuple[Tally, int]:
        """The confirming values and their number, summed in an order that no executor changes."""
        told = [value for _, value in sorted(self._measurements.items()) if value is not None]
        with np.errstate(over="ignore", invalid="ignore"):
            tally = functools.reduce(Tally.add, map(self._minimised, told), Tally.of(x))
        return tally, len(told)

    def _noise(self) -> Values:
        if self._exact is not None:
            return Values.EXACT if self._exact else Values.NOISY
        told = {v for v in self._measurements.values() if v is not None and math.isfinite(v)}
        return Values.NOISY if self._memory.varies or len(told) > 1 else Values.PRESUMED_EXACT

    def _minimised(self, value: float) -> Any:
        """`value` in the minimised sign and the run's precision."""
        with np.errstate(over="ignore"):
            return self.plan.task.dtype.type(self.plan.sign * value)


def _ignore(values: list[float]) -> None:
    pass


def _to_host(leaf: Any) -> Any:
    """NumPy keeps float64 results whole after 64-bit mode is left."""
    if not isinstance(leaf, jax.Array) or is_key(leaf):
        return leaf
    return np.array(leaf)[()]
