"""An experiment's runs, with the selections and checks that tables and plots share."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float, Int

from randjax.checks.names import unknown_name
from randjax.experiments.analysis import statistics
from randjax.experiments.grid.budget import Budget
from randjax.experiments.grid.cells import ERROR, MEASURES, Case, Cell, Runs
from randjax.problems import Problem

Target: TypeAlias = float | Mapping[str, float] | None

# A regret this small counts as solved, as in COCO.
SOLVED = 1e-8


@dataclasses.dataclass(frozen=True, eq=False)
class Scores:
    """The runs of each cell.

    Attributes:
        marks: The counts of evaluations at which they were scored, in each dimension.
        known: The problems themselves, if the experiment ran in this process.
        registered: The registered names of those problems that have one.
    """

    cells: dict[Cell, Runs]
    marks: Mapping[int, Int[np.ndarray, " m"]]
    budget: Budget
    known: Mapping[str, Problem]
    registered: Mapping[str, str]

    @functools.cached_property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(cell.method for cell in self.cells))

    @functools.cached_property
    def problems(self) -> list[str]:
        return list(dict.fromkeys(cell.problem for cell in self.cells))

    @functools.cached_property
    def noises(self) -> list[str]:
        return list(dict.fromkeys(cell.noise for cell in self.cells))

    @functools.cached_property
    def cases(self) -> list[Case]:
        return list(dict.fromkeys(cell.case for cell in self.cells))

    @functools.cached_property
    def recorded(self) -> list[str]:
        """The names of the recorded quantities."""
        return list(dict.fromkeys(name for runs in self.cells.values() for name in runs.recorded))

    def has(self, cell: Cell, quantity: str) -> bool:
        """Whether any run of the cell recorded a value of `quantity`."""
        return bool(np.isfinite(self.cells[cell].recorded.get(quantity, np.nan)).any())

    def select(
        self, methods: Any = None, problems: Any = None, dims: Any = None, noises: Any = None
    ) -> list[Cell]:
        """The cells with these methods, problems, dims and noises: each one, a list or `None`."""
        cells = list(self.cells)
        wishes = {"problem": problems, "dim": dims, "noise": noises, "method": methods}
        for field, wanted in wishes.items():
            if wanted is not None:
                chosen = choose(field, wanted, {getattr(cell, field) for cell in cells})
                cells = [cell for cell in cells if getattr(cell, field) in chosen]
        return cells

    @functools.cached_property
    def _without_optimum(self) -> set[str]:
        return {
            cell.problem
            for cell, runs in self.cells.items()
            if (np.isnan(runs.regret[:, -1]) & ~np.isnan(runs.value[:, -1])).any()
        }

    def measure(self, problem: str, asked: str | None = None) -> str:
        """What to report: by default the regret, or the value if the optimum is unknown."""
        if asked is None:
            return "value" if problem in self._without_optimum else "regret"
        if asked not in MEASURES:
            raise ValueError(unknown_name("measure", asked, MEASURES))
        return asked

    def defined(self, cell: Cell, measure: str) -> bool:
        """False for a regret or distance that needs an optimum which the problem does not know."""
        runs = self.cells[cell]
        return bool((runs.failed | ~np.isnan(getattr(runs, measure)[:, -1])).all())

    def ranked(self, cell: Cell, measure: str, columns: Any = slice(None)) -> Any:
        """Some columns of scores. Failed runs and non-finite scores count as infinite."""
        runs = self.cells[cell]
        scores = getattr(runs, measure)[:, columns]
        failed = runs.failed.reshape(-1, *[1] * (scores.ndim - 1))
        return np.where(failed | ~np.isfinite(scores), np.inf, scores)

    def target(self, case: Case, target: Target, measure: str) -> float:
        """The case's target, or NaN if it has none."""
        if isinstance(target, Mapping):
            choose("problem", list(target), self.problems)
            target = target.get(case.problem)
        if target is None:
            return math.nan if measure == "value" else self._telling_target(case, measure)
        if not isinstance(target, numbers.Real) or not math.isfinite(target):
            raise ValueError(f"target must be a finite number, got {target!r}.")
        return float(target)

    def _telling_target(self, case: Case, measure: str) -> float:
        """The smallest one-digit number at which most methods end in half of their runs."""
        cells = (cell for m in self.methods if (cell := Cell(m, *case)) in self.cells)
        medians = np.sort([np.median(self.ranked(cell, measure, -1)) for cell in cells])
        needed = medians[: len(medians) // 2 + 1]
        level = float(np.max(needed, where=np.isfinite(needed), initial=0))
        power = math.floor(math.log10(max(level, SOLVED)))
        return next(r for digit in range(1, 11) if (r := float(f"{digit}e{power}")) >= level)

    def hits(self, cell: Cell, scores: Any, target: float) -> Float[np.ndarray, "n 2"]:
        """Each run's cost and success. A run that raised is charged the whole budget."""
        runs, marks = self.cells[cell], self.marks[cell.dim]
        spent = np.where(runs.status == ERROR, marks[-1], runs.spent)
        return statistics.first_hits(scores, marks, spent, target)


def choose(kind: str, wanted: Any, known: Collection[Any]) -> list[Any]:
    """`wanted` as a list, all of which must be `known`."""
    is_list = isinstance(wanted, Iterable) and not isinstance(wanted, str)
    chosen = list(wanted) if is_list else [wanted]
    for item in chosen:
        if item not in known:
            raise ValueError(unknown_name(kind, item, map(str, known)))
    return chosen


def check_confidence(confidence: float) -> None:
    if not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")
