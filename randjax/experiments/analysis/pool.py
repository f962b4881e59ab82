"""The runs on which methods can be compared across problems, on a common scale."""

from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.experiments.analysis.scores import SOLVED, Scores, check_confidence
from randjax.experiments.analysis.strata import Strata
from randjax.experiments.grid.cells import Case, Cell

_TINY = 1e-200


class Pool:
    """The cases that all the methods of `cells` ran, and in each the seeds that they share.

    A run's gap is its regret. Where the optimum is unknown, the lowest value that any of the
    runs reached in the case stands in for it (Moré and Wild 2009).

    Attributes:
        left_out: How many cases only some of the methods ran.
    """

    def __init__(self, scores: Scores, cells: list[Cell], confidence: float = 0.95) -> None:
        check_confidence(confidence)
        self.scores, self.confidence = scores, confidence
        self.methods = list(dict.fromkeys(cell.method for cell in cells))
        self.seeds = shared_seeds(scores, cells)
        if not self.seeds:
            raise ValueError(
                f"No problem was run by all of {self.methods} with the same seeds. Choose some "
                "with methods=."
            )
        self.cases = list(self.seeds)
        self.left_out = len({cell.case for cell in cells}) - len(self.cases)
        self.strata = Strata(list(self.seeds.values()), confidence)
        self._lowest = {case: self._find_lowest(case) for case in self.cases}
        self._starts = {case: self._find_start(case) for case in self.cases}

    @property
    def cells(self) -> list[Cell]:
        return [Cell(method, *case) for case in self.cases for method in self.methods]

    def gaps(self, method: str, case: Case, columns: Any) -> Any:
        """Some columns of gaps, with a row for each shared seed."""
        cell = Cell(method, *case)
        scores = self.scores.ranked(cell, self.scores.measure(case.problem), columns)
        return scores[self._rows(cell)].astype(float) - self._lowest[case]

    def standings(self, case: Case, column: int) -> Float[np.ndarray, "methods n"]:
        """The gaps at one count. All that count as solved are equal, so rounding wins nothing."""
        gaps = np.stack([self.gaps(method, case, column) for method in self.methods])
        return np.maximum(gaps, self._floor(case))

    def progress(self, case: Case, column: int) -> Float[np.ndarray, "methods n"]:
        """The share of the way from the starting gap to a solved one, on a log scale."""
        start = np.log(self._starts[case])
        closed = start - np.log(self.standings(case, column))
        return np.clip(closed / (start - np.log(self._floor(case))), 0, 1)

    def costs(self, case: Case, tolerance: float) -> Float[np.ndarray, "methods n"]:
        """The evaluations until the gap was `tolerance` times the starting one, or infinity."""
        costs = []
        for method in self.methods:
            cell = Cell(method, *case)
            reached = (
                self.gaps(method, case, slice(None)) <= tolerance * self._starts[case][:, None]
            )
            spent = np.maximum(self.scores.cells[cell].spent[self._rows(cell)], 1)
            first = np.minimum(self.scores.marks[case.dim][reached.argmax(axis=1)], spent)
            costs.append(np.where(reached.any(axis=1), first, np.inf))
        return np.stack(costs)

    def _rows(self, cell: Cell) -> Any:
        return np.searchsorted(self.scores.cells[cell].seed, self.seeds[cell.case])

    def _floor(self, case: Case) -> Float[np.ndarray, " n"]:
        return SOLVED * np.minimum(self._starts[case], 1)

    def _find_lowest(self, case: Case) -> float:
        if self.scores.measure(case.problem) == "regret":
            return 0.0
        lowest = min(self.scores.ranked(Cell(m, *case), "value").min() for m in self.methods)
        return float(lowest) if np.isfinite(lowest) else 0.0

    def _find_start(self, case: Case) -> Float[np.ndarray, " n"]:
        """The largest gap at the first count, or at the last if the start cannot be scored."""
        gaps = np.stack([self.gaps(method, case, [0, -1]) for method in self.methods])
        first, last = np.max(gaps, axis=0, where=np.isfinite(gaps), initial=-np.inf).T
        return np.maximum(np.where(np.isfinite(first), first, last), _TINY)


def shared_seeds(scores: Scores, cells: list[Cell]) -> dict[Case, Any]:
    """The seeds that all the methods of `cells` ran, for each case that has any."""
    methods = {cell.method for cell in cells}
    found = {}
    for case in dict.fromkeys(cell.case for cell in cells):
        runs = [scores.cells.get(Cell(method, *case)) for method in methods]
        seeds = np.concatenate([own.seed for own in runs if own is not None])
        numbers, counts = np.unique(seeds, return_counts=True)
        if len(shared := numbers[counts == len(methods)]):
            found[case] = shared
    return found
