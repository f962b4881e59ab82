"""Ask and tell for a person at a rig, or for a job queue."""

import contextlib
import dataclasses
import numbers
import operator
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import jax
from jaxtyping import PRNGKeyArray, PyTree

from randjax.checks.fields import whole_number
from randjax.compiler.devices import on_cpu
from randjax.core.algorithm import Algorithm
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint, Folder, claim, holder, read_folder
from randjax.drivers.checkpoints.journal import Event, Journal
from randjax.drivers.checkpoints.replay import Diverged, resume
from randjax.drivers.checkpoints.settings import STUDY, Settings
from randjax.drivers.plan import Arguments, Plan, make_plan
from randjax.drivers.stepwise.reservations import Reservations
from randjax.drivers.stepwise.run import Run
from randjax.drivers.stepwise.scheduler import TrialScheduler
from randjax.objectives.objective import describe
from randjax.objectives.values import as_float


@dataclasses.dataclass(frozen=True)
class Trial:
    """One point to evaluate. It can be pickled.

    Attributes:
        number: Its place among the study's trials, from 1.
        x: The point: NumPy values in `x0`'s structure.
    """

    number: int
    x: PyTree = dataclasses.field(compare=False)
    _study: str = dataclasses.field(repr=False)


class Study:
    """A run of `minimize` whose evaluations you make yourself: in any order, late, or never.

    The other arguments mean what they do in `randjax.minimize`. Asked and told in turn, a study
    is the run that `minimize` makes of a `BlackBox`. Threads may share a study, and processes
    may share its checkpoint.

    Args:
        workers: How many trials will usually be out at once. `auto` and `trust_region` then
            propose so many at a time.
        maximize: Look for the highest value.
        checkpoint: A folder. The same call continues from it, pending trials included, and a
            larger `budget` extends it.

    Example:
        >>> study = randjax.Study({"heat": 60.0}, key=jax.random.key(0), budget=30)
        >>> while not study.done:
        ...     trial = study.ask()
        ...     study.tell(trial, (trial.x["heat"] - 71) ** 2)
        >>> result = study.result()
    """

    _scheduler: TrialScheduler | None  # It is None while it must be rebuilt.

    def __init__(
        self,
        x0: PyTree,
        *,
        key: PRNGKeyArray,
        budget: int,
        method: str | Algorithm = "auto",
        bounds: Any = None,
        constraints: Any = None,
        scale: PyTree = None,
        target: float | None = None,
        confirm: int | None = None,
        history: int = 0,
        known: Any = None,
        workers: int = 1,
        maximize: bool = False,
        checkpoint: Folder | None = None,
    ) -> None:
        given = Arguments(
            x0, key, budget, method, bounds, scale, target, confirm, history, known, constraints
        )
        if maximize not in (False, True):
            raise ValueError(f"maximize must be True or False, got {maximize!r}.")
        self._workers = whole_number("workers", workers, at_least=1)
        with jax.enable_x64(True), on_cpu():
            plan = make_plan(
                given, sign=-1 if maximize else 1, deterministic=False, seeded=False, on_host=True
            )
        self._plan = plan.for_workers(self._workers)
        self._unflatten = plan.layout.host_unflattener()
        self._lock = threading.RLock()
        self._folder = None if checkpoint is None else read_folder(checkpoint).absolute()
        self._reservations = Reservations(self._folder)
        self._journals: list[Journal] = []
        self._events: list[Event] = []  # These stand in for the journals if there is no folder.
        self._id, self._scheduler = uuid.uuid4().hex, None
        if self._folder is not None:
            self._settings = Settings(plan, STUDY, (), scale)
        with self._up_to_date():
            pass

    def __repr__(self) -> str:
        with self._up_to_date() as scheduler:
            counts = f"{scheduler.run.evaluations} told, {len(scheduler.pending)} pending"
            left = max(scheduler.left, 0)
            return f"<Study: {counts}, {left} of {self._plan.budget} left to ask for>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "A Study cannot be pickled or copied, though its trials can. Give it checkpoint=, and "
            "open that folder again with the same arguments."
        )

    @property
    def done(self) -> bool:
        """Whether there is nothing more to ask for. Pending trials may still be told.

        If it is false, a trial is kept for this thread's `ask` for five seconds. Others who
        share the study, and find all that is left kept in this way, wait to see if it is taken.
        """
        while True:
            with self._up_to_date() as scheduler:
                if scheduler.left <= 0 or scheduler.run.request is None:
                    return True
                if self._reservations.reserve(scheduler.left):
                    return False
            time.sleep(0.01)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and not yet told."""
        with self._up_to_date() as scheduler:
            return [self._trial(*item) for item in scheduler.pending.items()]

    def ask(self) -> Trial:
        """Return the next trial. It never waits for those that are pending."""
        with self._up_to_date() as scheduler:
            if self._plan.feasible is not None and not self._plan.feasible:
                raise RuntimeError("No feasible point was found. See study.result().violation.")
            if scheduler.left <= 0:
                raise RuntimeError(
                    f"All {self._plan.budget} trials have been asked for. Check study.done "
                    "first, or open the checkpoint with a larger budget."
                )
            with self._changing(scheduler):
                number, point = scheduler.ask()
                self._store(Event(number, point, None))
            self._reservations.release()
            return self._trial(number, point)

    def tell(self, trial: Trial | int, value: float) -> None:
        """Report the value of a trial, or of the trial with that number. NaN means it failed."""
        try:
            value = as_float(value)
        except TypeError:
            raise TypeError(
                f"tell needs one real number, or NaN for a failed trial; got {describe(value)}."
            ) from None
        with self._up_to_date() as scheduler:
            number = self._pending_number(trial, scheduler)
            with self._changing(scheduler):
                self._store(Event(number, scheduler.pending[number], value))
                scheduler.tell(number, value)

    def result(self) -> Result:
        """The result from the values told so far. Before the end its status is `STOPPED`."""
        with self._up_to_date() as scheduler:
            run = scheduler.run
            return run.result(stopped=scheduler.left > 0 and run.request is not None)

    def _trial(self, number: int, point: Any) -> Trial:
        return Trial(number, self._unflatten(point), self._id)

    def _pending_number(self, trial: Any, scheduler: TrialScheduler) -> int:
        if isinstance(trial, Trial):
            if trial._study != self._id:
                raise ValueError(f"Trial {trial.number} belongs to another study.")
            number = trial.number
        elif isinstance(trial, numbers.Integral) and not isinstance(trial, bool):
            number = int(trial)
        else:
            raise TypeError(
                f"tell needs a trial from ask, or its number; got {trial!r}. For evaluations of "
                "your own, use known=."
            )
        if number not in scheduler.pending:
            was_asked = 0 < number <= self._plan.budget - scheduler.left
            problem = "has been told already" if was_asked else "has not been asked for"
            raise ValueError(f"Trial {number} {problem}.")
        return number

    @contextlib.contextmanager
    def _up_to_date(self) -> Iterator[TrialScheduler]:
        """Hold the study for one operation, and catch up with others who share its folder."""
        with self._lock:
            if self._folder is None:
                self._scheduler = self._scheduler or self._replayed()
                yield self._scheduler
                return
            # Another study holds the folder only briefly, but `minimize` holds it to its end.
            brief = bool(self._journals) or holder(self._folder) in (None, STUDY)
            with claim(self._folder, wait=brief) as folder:
                # If catching up is interrupted, the next operation loads the whole folder.
                scheduler, self._scheduler = self._scheduler, None
                if scheduler is None or not self._catch_up(scheduler):
                    scheduler = self._load(folder)
                self._scheduler = scheduler
                yield scheduler

    @contextlib.contextmanager
    def _changing(self, scheduler: TrialScheduler) -> Iterator[None]:
        """If the change is interrupted, the next operation starts again from what was stored."""
        self._scheduler = None
        yield
        self._scheduler = scheduler

    def _store(self, event: Event) -> None:
        if self._folder is None:
            self._events.append(event)
            return
        journal, trials = self._journals
        if event.value is None:
            # A trial is stored with the count of values told, so that a replay can order the two.
            journal, event = trials, event._replace(value=journal.count)
        journal.append(event)
        journal.sync()

    def _replayed(self) -> TrialScheduler:
        scheduler = self._begin(self._plan, [])
        for event in self._events:
            scheduler.replay(event)
        return scheduler

    def _load(self, folder: Path) -> TrialScheduler:
        checkpoint, dim = Checkpoint(folder, self._plan, self._settings), self._plan.task.dim
        journals = [Journal(folder / name, dim) for name in (Journal.EVALUATIONS, Journal.TRIALS)]
        self._id, self._checkpoint, self._journals = checkpoint.id, checkpoint, journals
        return resume(checkpoint, self._plan, self._read_events(), self._begin)

    def _catch_up(self, scheduler: TrialScheduler) -> bool:
        """Replay what others have added to the journals. Returns whether that was enough."""
        unread = [journal.unread() for journal in self._journals]
        if not any(unread):
            return True
        if min(unread) < 0 or not self._checkpoint.is_current():
            return False
        try:
            for event in self._read_events():
                scheduler.replay(event._replace(point=event.point.astype(self._plan.task.dtype)))
        except Diverged:
            return False
        return True

    def _read_events(self) -> list[Event]:
        """The new records of both journals, in the order in which they happened."""
        first = self._journals[0].count
        told, asked = (journal.read() for journal in self._journals)
        placed = [((event.value, 0), event._replace(value=None)) for event in asked]
        placed += [((position, 1), event) for position, event in enumerate(told, first)]
        return [event for _, event in sorted(placed, key=operator.itemgetter(0))]

    def _begin(self, plan: Plan, earlier: list[Event]) -> TrialScheduler:
        run = Run(plan, earlier, noisy=None, workers=self._workers).start()
        told = {event.number for event in earlier if event.value is not None}
        return TrialScheduler(
            run, {event.number: event.point for event in earlier if event.number not in told}
        )
