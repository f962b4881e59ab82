"""The course of a stepwise run: search, test for noise, confirm.

A run makes no call itself. It shows a request and is told the values: by an evaluator, by a
journal that is replayed, or by the user of a `Study`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np

from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.checkpoints.journal import Event
from randjax.drivers.checkpoints.replay import Diverged, check_point
from randjax.drivers.conclusion import candidate
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Progress, interim
from randjax.drivers.stepwise import report
from randjax.drivers.stepwise.cache import EvaluationCache, Point
from randjax.drivers.stepwise.ledger import Ledger
from randjax.drivers.stepwise.search import Search
from randjax.objectives.request import Request

# How often the lowest value must repeat exactly for the objective to count as deterministic.
_REPEATS = 2

# A request, and what to do with its values.
_Turn = tuple[Request, Callable[[list[float]], None] | None]


class Run:
    """One run of a plan. Values are told in the objective's own sign. Call `start` first.

    Args:
        earlier: The events of this run so far, if their search cannot be continued.
        noisy: Whether the objective is noisy, or `None` if the run must find that out.
        workers: How many evaluations are made at once.
        for_jax, in_block: As for `Stepper`.

    Attributes:
        request: What the run waits for, or `None` once it is over.
        waiting: The request's rows that have no value yet, by their evaluation's number.
        searching: The request is a batch of the method's.
        spent: The last number in use.
        evaluations: How many values it has been told.
    """

    request: Request | None
    _receive: Callable[[list[float]], None] | None

    def __init__(
        self,
        plan: Plan,
        earlier: Sequence[Event] = (),
        *,
        noisy: bool | None,
        workers: int = 1,
        for_jax: bool = False,
        in_block: bool = False,
    ) -> None:
        self.plan, self._noisy, self._workers = plan, noisy, workers
        told = {number: (x, plan.sign * y) for number, x, y in earlier if y is not None}
        self.spent = max((event.number for event in earlier), default=0)
        self.evaluations = len(told)
        self._passed_test = False
        self._ledger: Ledger | None = None
        spares = plan.caches_values if for_jax else not (noisy or plan.task.is_plain)
        self._cache = EvaluationCache(plan.task.dtype, spares=spares, trusted=noisy is False)
        self._earlier, self.search = (
            told,
            self._new_search(told, for_jax=for_jax, in_block=in_block),
        )

    def start(self, state: State | None = None) -> Self:
        """Wait for the compiler and make the first request, perhaps from a snapshot's `state`."""
        stepper = self.search.stepper
        if not stepper.is_compiled:
            report.compile_ahead(self.plan, self.search)
        stepper.write(stepper.first if state is None else state)
        if state is not None:
            self.search.extra.clear()
            self.spent = self.evaluations = stepper.evaluations
        if max(self._earlier, default=0) > self.plan.task.budget:
            self._adopt_confirmation(self._earlier)
        self._course = self._turns()
        self.next_turn()
        return self

    @property
    def has_begun_to_confirm(self) -> bool:
        return not self.searching or self._ledger is not None or self._passed_test

    def tell(self, number: int, point: Point, value: float) -> None:
        """Take one value. The last of a request's brings the next request."""
        if self.record(number, point, value):
            self.move_on()

    def record(self, number: int, point: Point, value: float) -> bool:
        """Take one value, and return whether it completes the request."""
        self.evaluations += 1
        value, row = self.plan.sign * value, self.waiting.pop(number, None)
        confirms = self._ledger is not None and number in self._ledger
        if not self._noisy:
            self._cache.note(point, value, always=confirms)
        if self._ledger is not None and confirms:
            self._ledger.tell(number, value)
        elif row is None:
            self.search.extra.append((point, value))
        if row is not None:
            self.values[row] = value
        return row is not None and not self.waiting

    def replay(self, event: Event) -> None:
        """Take a stored evaluation, or raise `Diverged`."""
        if self.request is None or event.value is None:
            raise Diverged
        if event.number in self.waiting:
            point = self.request.points[self.waiting[event.number]]
        elif event.number == self.spent + 1 and (control := self.control()) is not None:
            point = control.points[0]
        else:
            raise Diverged
        check_point(self.plan, point, event.point)
        self.tell(event.number, point, event.value)

    def move_on(self) -> None:
        """End the request. Rows without a value count as failed, though it may still be told."""
        if self._receive is not None:
            self._receive(self.values)
        self.next_turn()

    def next_turn(self) -> None:
        """Make the next request, once the last one's values have had their effect."""
        self.request, self._receive = next(self._course, (None, None))
        numbers = () if self.request is None else self.request.evaluations
        self.waiting = {number: row for row, number in enumerate(numbers)}
        self.values = [math.nan] * len(numbers)
        self.spent += len(numbers)

    def hurry(self, evaluate: Callable[[Any], Any], seconds: float) -> None:
        """Let a program answer this batch and the following ones, as in `Search.hurry`."""
        try:
            self.search.hurry(evaluate, seconds)
        finally:
            self.spent = self.evaluations = self.search.stepper.evaluations
        self.next_turn()

    def reconsider(self) -> None:
        """Replace a request that nobody has seen, if the method has more to learn from by now."""
        if self.request is None or not self.search.extra or self.plan.legacy:
            return
        number = self.request.evaluations[0]
        is_unused = self._ledger is None or self._ledger.first_number == number
        if is_unused and (self.searching or number == self._searched + 1):
            self.spent, self._ledger, self._course = number - 1, None, self._turns()
            self.next_turn()

    def spare(self) -> tuple[int, Point | None]:
        """Spend a number outside the request. After the search, its point is one to confirm."""
        left, self.spent = int(self.plan.budget) - self.spent, self.spent + 1
        end = self.plan.task.budget if self.plan.legacy else self._search_end
        if self.searching and self.spent <= end:
            return self.spent, None
        return self.spent, self._open_ledger().book_spare(self.spent, left)

    def lowest_point(self) -> Point | None:
        """The point with the lowest value so far, if any has had a finite one."""
        state = self.search.read(self.told_rows())[0]
        return np.asarray(state.best_x) if math.isfinite(state.best_value) else None

    def control(self) -> Request | None:
        """Spend a number outside the request on the lowest point, if one is left to confirm."""
        if self.spent + 1 >= self.plan.budget or (point := self.lowest_point()) is None:
            return None
        request, self.spent = self._request([point]), self.spent + 1
        return request

    def extend(self, plan: Plan) -> None:
        """Go on under a plan with a larger budget, after the request in hand."""
        added = int(plan.task.budget) - int(self.plan.task.budget)
        self.search.plan_for_more(added)
        self.plan, self._ledger, self._course = plan, None, self._turns()
        self._search_end += added
        if self.request is None:
            self.next_turn()

    def told_rows(self) -> list[tuple[Point, float]]:
        """The points of an unfinished batch, with the values that have come so far, or NaN."""
        if self.request is None or not self.searching:
            return []
        return list(zip(self.request.points, self.values, strict=True))

    def progress(self) -> Progress:
        """The answer so far."""
        state, entry = self.search.read()
        return interim(self.plan, state, entry, self.evaluations, not self._is_noisy())

    def result(self, *, stopped: bool = False) -> Result:
        """The result from what has been told. It leaves the run as it is."""
        read = self.search.read(self.told_rows())
        facts = report.Facts(self.evaluations, self._is_noisy(), self._is_exact(), stopped)
        return report.result(self.plan, self.search, *read, self._ledger, facts)

    def _new_search(self, earlier: dict[int, tuple[Point, float]], **kind: bool) -> Search:
        """A search that is informed of the known evaluations, and of the run's `earlier` ones."""
        plan = self.plan
        known = [] if plan.known is None else list(zip(*jax.device_get(plan.known), strict=True))
        known = [(x, float(y)) for x, y in known if np.isfinite(x).all()] + [*earlier.values()]
        if self.spent:
            plan = plan.after(self.spent)
        if earlier:
            points, values = map(np.array, zip(*known, strict=True))
            plan = plan.knowing(points, values)
        search = Search(plan, self._cache, **kind)
        search.extra += known
        for x, value in known:
            self._cache.note(x, value, always=True)
            if self._noisy is None:
                self._cache.offer(x, value)
        if earlier:
            search.recount_history(list(earlier), points[-len(earlier) :], values[-len(earlier) :])
        return search

    def _adopt_confirmation(self, earlier: dict[int, tuple[Point, float]]) -> None:
        """The earlier search was complete, so its last evaluations measured its answer."""
        answer = earlier[max(earlier)][0]
        self._ledger = Ledger(answer, self.search.read()[0], 0, selects=True)
        # Values up to the last one of another candidate chose the answer, and would bias its mean.
        others = [number for number, (x, _) in earlier.items() if not np.array_equal(x, answer)]
        chosen_at = max([int(self.plan.task.budget), *others])
        for number, (x, value) in sorted(earlier.items()):
            if number > self.plan.task.budget and np.array_equal(x, answer):
                self._ledger.book(number, 0, number <= chosen_at)
                self._ledger.tell(number, value)

    def _turns(self) -> Iterator[_Turn]:
        budget, share = int(self.plan.budget), int(self.plan.task.budget)
        yield from self._search_until(share)
        left = budget - self.spent
        count = left if self._is_last_round() else min(int(self.plan.confirm), left)
        if self._should_test(count):
            yield from self._test_for_noise()
            count -= self.spent - (budget - left)
        if self._passed_test:  # One evaluation confirms an exact value. The search gets the rest.
            if self._ledger is None:
                yield from self._search_until(budget - 1)
            count = 1
        yield from self._confirm(count)

    def _search_until(self, end: int) -> Iterator[_Turn]:
        search, self.searching, self._search_end = self.search, True, end
        while search.prepare(self.spent, end) and not self._is_last_round():
            if len((request := search.request(self.spent)).points):
                yield request, search.step
            else:
                search.step([])
        self.searching, self._searched = False, self.spent

    def _is_last_round(self) -> bool:
        """Whether the workers can make all that is left at once, and most of it would confirm.

        A few last points of the search would cost a round of their own, so they confirm too.
        """
        if self._workers == 1 or not (self.plan.selects and self._is_noisy()):
            return False
        return int(self.plan.budget) - self.spent <= min(self._workers, 2 * int(self.plan.confirm))

    def _should_test(self, count: int) -> bool:
        plan, ledger = self.plan, self._ledger
        if self._noisy is not None or self._passed_test or not plan.default_confirm:
            return False
        # Values that have varied settle it. A confirmation in one round is a test in itself.
        is_needless = self._cache.varies or (plan.selects and count <= self._workers)
        is_possible = count >= _REPEATS + 2 and (ledger is None or ledger.selects)
        return is_possible and (plan.legacy or not is_needless)

    def _test_for_noise(self) -> Iterator[_Turn]:
        """Repeat the lowest point. Under noise its value is the least likely to recur."""
        ledger = self._open_ledger() if self.plan.selects else None
        state = self.search.read()[0] if ledger is None else ledger.state
        repeats: list[float] = []
        exact = math.isfinite(state.best_value)
        while exact and len(repeats) < _REPEATS and self.spent < self.plan.budget:
            request = self._request([state.best_x] * min(self._workers, _REPEATS))
            if ledger is not None:
                ledger.book_lowest(request.evaluations)
            yield request, repeats.extend
            with np.errstate(over="ignore"):
                exact = bool(np.all(np.array(repeats, state.best_x.dtype) == state.best_value))
        self._passed_test, self._noisy = exact, None if exact else True
        if exact and ledger is not None:
            self._ledger = None

    def _confirm(self, count: int) -> Iterator[_Turn]:
        first = True
        while (count := min(count, int(self.plan.budget) - self.spent)) > 0:
            ledger = self._open_ledger()
            points = ledger.book_round(self.spent, count, first=first)
            # Workers that can make all the rest at once do not wait to hear which candidate wins.
            while ledger.selects and len(points) < count <= self._workers:
                points += ledger.book_round(self.spent + len(points), count - len(points))
            count, first = count - len(points), False
            yield self._request(points), None

    def _open_ledger(self) -> Ledger:
        """The confirmation. Its candidates are fixed when it is first needed."""
        if self._ledger is None:
            plan, (state, entry) = self.plan, self.search.read()
            selects = plan.selects and not self._is_exact()
            answer, _ = candidate(plan, state, entry, selects or bool(self._noisy))
            self._ledger = Ledger(answer, state, int(plan.confirm), selects=selects)
            if math.isfinite(state.best_value):
                self._cache.note(np.asarray(state.best_x), float(state.best_value), always=True)
        return self._ledger

    def _request(self, points: list[Any]) -> Request:
        numbers = range(self.spent + 1, self.spent + 1 + len(points))
        return Request(np.stack(points), numbers, numbers)

    def _is_noisy(self) -> bool:
        return self._cache.varies if self._noisy is None else self._noisy

    def _is_exact(self) -> bool:
        """Rounded noisy values can pass the test by chance, so any later variation overrules it."""
        return self._noisy is False or (self._passed_test and not self._cache.varies)
