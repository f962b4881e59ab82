"""Handing out a run's evaluations one at a time, to be returned in any order, or never."""

from typing import Any

from randjax.drivers.checkpoints.journal import Event
from randjax.drivers.checkpoints.replay import Diverged, check_point
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.cache import Point
from randjax.drivers.stepwise.run import Run
from randjax.drivers.stepwise.spares import SpareSampler

# A trial is overdue once this many rounds of later ones have come back.
_ROUNDS_OF_PATIENCE = 2


class TrialScheduler:
    """Hands out the rows of a run's requests, and spare points while it waits for them.

    Attributes:
        pending: The points that are out, by their trial's number.
    """

    def __init__(self, run: Run, pending: dict[int, Point]) -> None:
        self.run, self.pending = run, pending
        self._issued = run.spent - len(run.waiting)
        self._overdue = set(pending)
        self._overtakers = 0  # It counts the results of trials later than the request's.
        self._spares = SpareSampler(run.plan)

    @property
    def left(self) -> int:
        """How many more trials the budget allows."""
        return int(self.run.plan.budget) - self._issued

    @property
    def has_begun_to_confirm(self) -> bool:
        return self.run.has_begun_to_confirm

    def ask(self, spare_point: Point | None = None) -> tuple[int, Point]:
        """The next trial's number and point. `spare_point` replaces the draw of a spare one."""
        run = self.run
        if self._issued == run.spent and self._is_overdue():
            self._overdue.update(run.waiting)
            self._overtakers = 0
            run.move_on()
        self._issued = number = self._issued + 1
        if run.request is not None and number == run.request.evaluations[0]:
            run.reconsider()
        point: Any
        if run.request is not None and number in run.waiting:
            point = run.request.points[run.waiting[number]].copy()
            self._spares.note_proposal(point)
        elif (point := run.spare()[1]) is None:
            point = self._draw(number) if spare_point is None else spare_point
            self._spares.numbers.add(number)
        self.pending[number] = point
        return number, point

    def tell(self, number: int, value: float) -> None:
        """Take the value of a pending trial."""
        request = self.run.request
        self._overdue.discard(number)
        self._spares.note_value(number, self.run.plan.sign * value)
        self.run.tell(number, self.pending.pop(number), value)
        if self.run.request is not request:
            self._overtakers = 0
        elif request is not None and number > request.evaluations[-1]:
            self._overtakers += 1

    def extend(self, plan: Plan) -> None:
        """Go on with a larger budget."""
        self.run.extend(plan)

    def replay(self, event: Event) -> None:
        """Repeat a stored event, or raise `Diverged`."""
        if event.value is not None:
            if event.number not in self.pending:
                raise Diverged
            self.tell(event.number, event.value)
            return
        number, point = self.ask(event.point)
        if number != event.number:
            raise Diverged
        check_point(self.run.plan, point, event.point)
        self.pending[number] = event.point

    def _is_overdue(self) -> bool:
        run = self.run
        if run.request is None:
            return False
        under_way = len(self.pending) - len(self._overdue) + 1
        return self._overtakers >= _ROUNDS_OF_PATIENCE * max(under_way, len(run.request.points))

    def _draw(self, number: int) -> Point:
        state, _ = self.run.search.read(self.run.told_rows())
        return self.run.search.settled(self._spares.draw(number, state), state)
