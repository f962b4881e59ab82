"""The stepwise loop: a run shows a request, an evaluator answers it, and the method steps.

| Evaluator | For |
|---|---|
| `JaxEvaluator` | A JAX function in a short plain call |
| `BoxEvaluator` | A `BlackBox`: inline, in workers or on an executor |
| The user, through a `TrialScheduler` | A `Study`, where the loop is the user's own |
"""

from collections.abc import Callable
from typing import Protocol

from randjax.core.result import Result
from randjax.drivers.progress import Watcher, attach_result
from randjax.drivers.stepwise.run import Run


class Evaluator(Protocol):
    """What gives a run its values.

    Attributes:
        is_costly: The confirmation is worth watching and stopping, like the search.
    """

    is_costly: bool

    def answer(self, run: Run) -> bool:
        """Tell the run its request's values. Returns whether to give the run up."""


def drive(run: Run, evaluator: Evaluator, watcher: Watcher, close: Callable[[], None]) -> Result:
    """Answer requests until the run ends or is stopped. `close` is called however that happens."""

    def is_stopped() -> bool:
        wants_to = watcher.watches and watcher.stops(run.evaluations, run.progress)
        return wants_to and (run.searching or evaluator.is_costly)

    try:
        try:
            if watcher.report is not None:
                watcher.report(run.evaluations)
            # A run that its callback stopped is asked again before it spends anything.
            stop = run.evaluations > 0 and run.request is not None and is_stopped()
            gives_up = False
            while not stop and run.request is not None:
                is_watched = run.searching or evaluator.is_costly
                gives_up = evaluator.answer(run)
                stop = (is_watched and is_stopped()) or gives_up
        finally:
            close()
        return run.result(stopped=gives_up or (stop and run.request is not None))
    except KeyboardInterrupt as interrupt:
        attach_result(interrupt, run.result(stopped=True))
        raise
