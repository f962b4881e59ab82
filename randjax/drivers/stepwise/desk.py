"""Handing out a run's evaluations one at a time, to be returned in any order, or never."""

import collections
from typing import Any

import numpy as np

from randjax.core.evaluation import host_seed
from randjax.drivers.checkpoints.journal import Event
from randjax.drivers.checkpoints.replay import Diverged, check_point
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.run import HostRun, Point

# A trial is overdue once this many rounds of later ones have come back.
_ROUNDS_OF_PATIENCE = 2


class Desk:
    """Hands out the rows of a `HostRun`'s requests, and spare points while it waits for them.

    Attributes:
        pending: The points that are out, by their trial's number.
    """

    def __init__(self, run: HostRun, pending: dict[int, Point]) -> None:
        self.run, self.pending = run, pending
        self._issued = run.spent - len(run.waiting)
        self._overdue = set(pending)
        self._overtakers = 0  # results of later trials than the request's
        self._recent: collections.deque[Point] = collections.deque(maxlen=2 * run.plan.task.dim + 2)
        self._seed = host_seed(run.plan.noise_key(0))

    @property
    def left(self) -> int:
        """How many more trials the budget allows."""
        return int(self.run.plan.budget) - self._issued

    def ask(self, spare_point: Point | None = None) -> tuple[int, Point]:
        """The next trial's number and point. `spare_point` replaces the draw of a spare one."""
        run = self.run
        if self._issued == run.spent and self._is_overdue():
            self._overdue.update(run.waiting)
            self._overtakers = 0
            run.move_on()
        self._issued = number = self._issued + 1
        point: Any
        if run.request is not None and number in run.waiting:
            point = run.request.points[run.waiting[number]].copy()
            self._recent.append(point)
        elif (point := run.spare()[1]) is None:
            point = self._near_the_search(number) if spare_point is None else spare_point
        self.pending[number] = point
        return number, point

    def tell(self, number: int, value: float) -> None:
        """Take the value of a pending trial."""
        request = self.run.request
        self._overdue.discard(number)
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

    def _near_the_search(self, number: int) -> Point:
        """A normal draw about the lowest point, as widely spread as the method's latest points."""
        state, _ = self.run.search.read([])
        task, centre = state.task, np.asarray(state.best_x)
        offsets = (np.array([centre, *self._recent]) - centre) / task.scale
        spread = np.sqrt(np.sum(offsets**2, axis=0) / max(len(self._recent), 1))
        spread = np.where(spread > 0, spread, spread.max() or 1) * task.scale
        draw = np.random.default_rng((*self._seed, number)).standard_normal(task.dim)
        with np.errstate(over="ignore", invalid="ignore"):
            point = centre + spread * draw
            if task.bounds is not None:
                # Reflected first, or many draws would share one corner.
                nearest = np.clip(point, *task.bounds)
                point = np.clip(nearest + (nearest - point), *task.bounds)
        finite: Any = np.where(np.isfinite(point), point, centre).astype(task.dtype)
        return self.run.search.settled(np.asarray(task.snap(finite)), state)
