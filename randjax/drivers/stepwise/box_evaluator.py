"""A `BlackBox` in the stepwise loop, with each value written to the checkpoint's journal."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from randjax.core.evaluation import host_stream_seed
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint
from randjax.drivers.checkpoints.journal import Event, Journal
from randjax.drivers.checkpoints.replay import resume
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Watcher
from randjax.drivers.stepwise.loop import drive
from randjax.drivers.stepwise.run import Run
from randjax.drivers.stepwise.streak import Streak
from randjax.objectives.black_box import BlackBox
from randjax.objectives.caller import Caller
from randjax.objectives.request import Request

# A streak of failures is long at a tenth of the budget, within these counts.
_FEWEST_FAILURES, _MOST_FAILURES = 20, 100


def run_black_box(
    plan: Plan,
    box: BlackBox,
    args: tuple[Any, ...],
    checkpoint: Checkpoint | None,
    watcher: Watcher,
) -> Result:
    """Search, then confirm, continuing from the checkpoint's journal if there is one."""
    box = fit_workers(box, int(plan.budget))
    workers = box.workers or 1
    plan = plan.for_workers(workers)
    caller = Caller(box, args, plan.layout, plan.host_seed())

    def begin(plan: Plan, earlier: Sequence[Event] = ()) -> Run:
        return Run(plan, earlier, noisy=caller.noisy or None, workers=workers).start()

    with contextlib.ExitStack() as stack:
        stack.enter_context(caller.running())  # Workers start up while the method compiles.
        if checkpoint is None:
            journal, stored, run = None, [], begin(plan)
        else:
            journal = Journal(checkpoint.path / Journal.EVALUATIONS, plan.task.dim)
            stack.callback(journal.sync)
            # A batched call that a kill tore in two may be in an older journal twice.
            stored = list({event.number: event for event in journal.read()}.values())
            run = resume(checkpoint, plan, stored, begin)
        evaluator = BoxEvaluator(run, caller, journal)
        return evaluator.judge(drive(run, evaluator, watcher, stack.close))


def fit_workers(box: BlackBox, budget: int) -> BlackBox:
    """`box` with no more workers than there are evaluations."""
    return dataclasses.replace(box, workers=budget) if (box.workers or 1) > budget else box


class BoxEvaluator:
    """Calls a `BlackBox` for each row of a request, and tells an outage from a bad region.

    After a long streak of failures it makes a control: a call at the lowest point, which has worked
    before. If that works again, the failures were facts about their points.

    Attributes:
        is_down: There is an outage, and the run should stop.
    """

    is_costly = True

    def __init__(self, run: Run, caller: Caller, journal: Journal | None = None) -> None:
        caller.stream_seed = host_stream_seed(run.search.stepper.first)
        self._caller, self._journal, self._streak = caller, journal, Streak()
        self._patience = min(max(int(run.plan.budget) // 10, _FEWEST_FAILURES), _MOST_FAILURES)
        self.is_down = False

    def answer(self, run: Run) -> bool:
        self.evaluate(run)
        run.move_on()
        return self.is_down

    def evaluate(self, run: Run) -> None:
        """Record the values that the run's request still lacks."""
        request = run.request
        assert request is not None
        if len(run.waiting) < len(request.evaluations):
            request = request.take(list(run.waiting.values()))
        self._caller.evaluate(request, functools.partial(self._record, run, request))
        self.is_down = len(self._streak.failures) >= self._patience // 2 and self._is_outage(run)

    def judge(self, result: Result) -> Result:
        """The run's result. After an outage it is no success, and a warning says why."""
        if not self.is_down:
            return result
        cure = "Mend the cause and run again, with a checkpoint if the calls are costly."
        if self._journal is not None:
            cure = "They are not stored, so mend the cause and the same call goes on."
        warnings.warn(
            f"The run has stopped for an outage: the last {len(self._streak.failures)} "
            f"evaluations all failed. {cure}\n{self._caller.last_failure}",
            RuntimeWarning,
            stacklevel=2,
        )
        return dataclasses.replace(result, success=np.False_)  # type: ignore[arg-type]

    def _is_outage(self, run: Run) -> bool:
        """Whether a streak that is at least half long is shown to be an outage."""
        failures, lowest = self._streak.failures, run.lowest_point()
        if lowest is None:  # A batched call fails for many rows at once, and counts once here.
            return min(len(failures), self._caller.failures) >= self._patience
        # The confirmation returns to the lowest point anyway, and may leave no room for a control.
        if not run.searching and any(np.array_equal(it.point, lowest) for it in failures):
            return True
        if len(failures) < self._patience or (control := run.control()) is None:
            return False
        self._caller.evaluate(control, functools.partial(self._record, run, control))
        return bool(self._streak.failures)

    def _record(self, run: Run, request: Request, row: int, found: float | None) -> None:
        number, point = request.evaluations[row], request.points[row]
        value = math.nan if found is None else found
        events = self._streak.add(Event(number, point, value), has_failed=found is None)
        if self._journal is not None and events:
            if number not in run.waiting:  # A replay meets a control before its request ends.
                events.insert(-1, events.pop())
            self._journal.append(*events)
        run.record(number, point, value)
