"""A `BlackBox` in the stepwise loop, with each value written to the checkpoint's journal."""

import contextlib
import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

from randjax.core.evaluation import host_stream_seed
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint
from randjax.drivers.checkpoints.journal import Event, Journal
from randjax.drivers.checkpoints.replay import resume
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Watcher
from randjax.drivers.stepwise.loop import drive
from randjax.drivers.stepwise.run import Run
from randjax.objectives.black_box import BlackBox
from randjax.objectives.caller import Caller
from randjax.objectives.request import Request

# A run of nothing but failures ends after a tenth of its budget, within these counts of calls.
_FEWEST_FAILURES, _MOST_FAILURES = 20, 100


def run_black_box(
    plan: Plan,
    box: BlackBox,
    args: tuple[Any, ...],
    checkpoint: Checkpoint | None,
    watcher: Watcher,
) -> Result:
    """Search, then confirm, continuing from the checkpoint's journal if there is one."""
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
        return drive(run, BoxEvaluator(run, caller, journal, stored), watcher, stack.close)


class BoxEvaluator:
    """Calls a `BlackBox` for each row of a request.

    Args:
        stored: What the journal held when it was opened.
    """

    is_costly = True

    def __init__(
        self, run: Run, caller: Caller, journal: Journal | None = None, stored: Sequence[Event] = ()
    ) -> None:
        caller.stream_seed = host_stream_seed(run.search.stepper.first)
        self._caller, self._journal = caller, journal
        self._unstored: list[Event] = []
        self._patience: float = min(
            max(int(run.plan.budget) // 10, _FEWEST_FAILURES), _MOST_FAILURES
        )
        # Failures are stored only once some call has worked, so these show that they are normal.
        if any(event.value is not None and math.isnan(event.value) for event in stored):
            self._patience = math.inf

    def answer(self, run: Run) -> bool:
        self.evaluate(run)
        run.move_on()
        return self.gives_up()

    def evaluate(self, run: Run) -> None:
        """Record the values that the run's request still lacks."""
        request = run.request
        assert request is not None
        if len(run.waiting) < len(request.evaluations):
            request = request.take(list(run.waiting.values()))
        self._caller.evaluate(request, functools.partial(self._record, run, request))

    def gives_up(self) -> bool:
        """Whether so many calls have failed, and none has worked, that the run should stop."""
        if self._caller.has_worked or self._caller.failures < self._patience:
            return False
        warnings.warn(
            f"The objective failed on each of its first {self._caller.failures} calls, so the "
            "run has stopped. The first failure was shown before.",
            RuntimeWarning,
            stacklevel=2,
        )
        return True

    def _record(self, run: Run, request: Request, row: int, value: float) -> None:
        number, point = request.evaluations[row], request.points[row]
        if self._journal is not None:
            # Until some call has worked, a failure is more likely a typo than a fact about a point.
            self._unstored.append(Event(number, point, value))
            if self._caller.has_worked:
                self._journal.append(*self._unstored)
                self._unstored.clear()
        run.record(number, point, value)
