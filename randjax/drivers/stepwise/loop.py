"""The driver for a `BlackBox`: the loop runs in Python, and the method in one call a step."""

import contextlib
import functools
import math
import warnings
from typing import Any

from randjax.core.evaluation import host_seed, host_stream_seed
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint
from randjax.drivers.checkpoints.journal import Event, Journal
from randjax.drivers.checkpoints.replay import resume
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Watcher, attach_result
from randjax.drivers.stepwise.run import HostRun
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
    plan = plan.for_workers(box.workers or 1)
    caller = Caller(box, args, plan.layout, host_seed(plan.noise_key(0)))
    begin = functools.partial(HostRun, noisy=caller.noisy, parallel=(box.workers or 1) > 1)
    with contextlib.ExitStack() as stack:
        stack.enter_context(caller.running())  # Workers start up while the method compiles.
        if checkpoint is None:
            journal, events, run = None, [], begin(plan)
        else:
            journal = Journal(checkpoint.path / Journal.EVALUATIONS, plan.task.dim)
            stack.callback(journal.sync)
            # A batched call that a kill tore in two may be in an older journal twice.
            events = list({event.number: event for event in journal.events()}.values())
            run = resume(checkpoint, plan, events, begin)
        caller.stream_seed = host_stream_seed(run.search.stepper.read()[0])
        try:
            loop = _Loop(run, caller, journal, watcher, _patience(plan, events))
            return run.result(stopped=loop.drive())
        except KeyboardInterrupt as interrupt:
            stack.close()
            attach_result(interrupt, run.result(stopped=True))
            raise


def _patience(plan: Plan, stored: list[Event]) -> float:
    """How many calls may fail before any has worked. Stored failures show that they are normal."""
    if any(event.value is not None and math.isnan(event.value) for event in stored):
        return math.inf
    return min(max(int(plan.budget) // 10, _FEWEST_FAILURES), _MOST_FAILURES)


class _Loop:
    def __init__(
        self,
        run: HostRun,
        caller: Caller,
        journal: Journal | None,
        watcher: Watcher,
        patience: float,
    ) -> None:
        self._run, self._caller, self._journal, self._watcher = run, caller, journal, watcher
        self._unstored: list[Event] = []
        self._patience = patience

    def drive(self) -> bool:
        """Answer the run's requests. Returns whether it was stopped before its end."""
        run, caller, watcher = self._run, self._caller, self._watcher
        if watcher.report is not None:
            watcher.report(run.evaluations)
        # A run that its callback stopped is asked again before it spends anything.
        stop = run.evaluations > 0 and run.request is not None and self._is_told_to_stop()
        while not stop and (request := run.request) is not None:
            if len(run.waiting) < len(request.evaluations):
                request = request.take(list(run.waiting.values()))
            caller.evaluate(request, functools.partial(self._record, request))
            stop = watcher.watches and self._is_told_to_stop()
            if caller.failures >= self._patience and not caller.has_worked:
                warnings.warn(
                    f"The objective failed on each of its first {caller.failures} calls, so the "
                    "run has stopped. The first failure was shown before.",
                    RuntimeWarning,
                    stacklevel=2,
                )
                stop = True
        return stop and run.request is not None

    def _is_told_to_stop(self) -> bool:
        return self._watcher.stops(self._run.evaluations, self._run.progress)

    def _record(self, request: Request, row: int, value: float) -> None:
        evaluation, point = request.evaluations[row], request.points[row]
        if self._journal is not None:
            # Until some call has worked, a failure is more likely a typo than a fact about a point.
            self._unstored.append(Event(evaluation, point, value))
            if self._caller.has_worked:
                self._journal.append(*self._unstored)
                self._unstored.clear()
        self._run.tell(evaluation, point, value)
