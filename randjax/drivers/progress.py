"""Watching a run: the progress bar, the user's callback, and Ctrl-C."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from randjax.core.result import Result, format_point
from randjax.core.state import State
from randjax.drivers.plan import Plan


@dataclasses.dataclass(frozen=True)
class Progress:
    """What a callback is shown after each batch.

    Attributes:
        x: The answer that stopping now would give, in `x0`'s structure.
        value: Its value. Under noise, that is the method's estimate.
        evaluations: The evaluations so far.
    """

    x: PyTree
    value: float
    evaluations: int


def interim(plan: Plan, state: State, entry: Any, evaluations: int, exact: bool) -> Progress:
    """The progress of a run, given its history entry."""
    x, value, lowest = entry
    if exact and plan.default_confirm and not plan.algorithm.traits.constrained:
        x, value = state.best_x, lowest
    x = plan.layout.host_unflattener()(np.asarray(x))
    return Progress(x, plan.sign * float(value), evaluations)


class Watcher:
    """Shows a run to the bar and the callback.

    Attributes:
        watches: There is a bar or a callback.
        has_seen: The run has got as far as its first batch.
    """

    def __init__(
        self, callback: Callable[[Progress], Any] | None, report: Callable[[int], None] | None
    ) -> None:
        self.callback, self.report = callback, report
        self.watches = callback is not None or report is not None
        self.has_seen = False

    def stops(self, evaluations: int, progress: Callable[[], Progress]) -> bool:
        """Show the run, and return whether the callback wants it stopped."""
        self.has_seen = True
        if self.report is not None:
            self.report(evaluations)
        if self.callback is None:
            return False
        try:
            reply = self.callback(progress())
        except StopIteration:
            return True
        is_flag = isinstance(reply, np.generic | np.ndarray | jax.Array) and reply.dtype == bool
        return reply is True or (is_flag and bool(reply))


def attach_result(interrupt: KeyboardInterrupt, result: Result) -> None:
    """Let an interrupt carry the result so far."""
    interrupt.result = result  # type: ignore[attr-defined]
    interrupt.add_note(
        f"randjax stopped after {result.evaluations} evaluations. The best point so far is "
        f"{format_point(result.x)}, with the value {result.value:.7g}. The exception's .result "
        "holds the whole result."
    )


@contextlib.contextmanager
def progress_bar(budget: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, and yield the function that reports the count so far."""
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        row = bar.add_task("compiling", total=budget)
        yield lambda count: bar.update(row, completed=count, description="evaluations")
