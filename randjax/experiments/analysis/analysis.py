"""The tables of an experiment, as methods of its runs."""

import functools
from collections.abc import Iterable, Mapping

import pandas as pd

from randjax.experiments.analysis import ranking as rankings
from randjax.experiments.analysis import tables
from randjax.experiments.analysis.pool import Pool
from randjax.experiments.analysis.scores import Scores, Target
from randjax.experiments.grid.budget import read_count
from randjax.experiments.grid.cells import Cell, Runs
from randjax.experiments.storage.manifest import Manifest, marks_of
from randjax.problems import Problem

_Labels = str | Iterable[str] | None


class Analysis:
    """All of `Results` that neither draws nor writes."""

    def __init__(
        self,
        manifest: Manifest,
        cells: dict[Cell, Runs],
        problems: Mapping[str, Problem] | None = None,
    ) -> None:
        self.manifest = manifest
        methods, labels, noises = (list(manifest[k]) for k in ("methods", "problems", "noises"))

        def place(cell: Cell) -> tuple[int, ...]:
            case = labels.index(cell.problem), cell.dim, noises.index(cell.noise)
            return *case, methods.index(cell.method)

        registered = {
            label: description["registered name"]
            for label, by_dim in manifest["problems"].items()
            for description in by_dim.values()
            if description.get("registered name")
        }
        ordered = {cell: cells[cell] for cell in sorted(cells, key=place)}
        budget = read_count("budget", manifest["settings"]["budget"])
        self._scores = Scores(ordered, marks_of(manifest), budget, problems or {}, registered)

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        """A tidy table, with a row for each run and count of evaluations.

        Its columns are `method, problem, dim, seed, evaluations, regret, distance, value`, the
        whole run's `spent` evaluations and `status`, its `noise`, and each recorded quantity.
        """
        return tables.tidy(self._scores, slice(None))

    @functools.cached_property
    def final(self) -> pd.DataFrame:
        """The last row of each run, with `failed` and the `error` that it raised, if any."""
        return tables.final(self._scores)

    @property
    def failures(self) -> pd.DataFrame:
        """The count of failed runs for each cell and reason."""
        return tables.failures(self._scores)

    @property
    def options(self) -> pd.DataFrame:
        """The hyperparameters, indexed by the method's label, for joining to the other tables."""
        described = {label: self.manifest["methods"][label] for label in self._scores.methods}
        return pd.DataFrame(list(described.values()), pd.Index(list(described), name="method"))

    @property
    def timings(self) -> pd.DataFrame:
        """Each cell's `compile_seconds` and `run_seconds`, for its `runs` and `evaluations`."""
        return tables.timings(self._scores)

    def ranking(
        self,
        *,
        problem: _Labels = None,
        dim: int | Iterable[int] | None = None,
        noise: _Labels = None,
        methods: _Labels = None,
        evaluations: int | str | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The verdict across problems: a row for each `method`, the best first.

        `mean_rank` is from ranking the methods seed by seed. `score` is the interquartile mean of
        the runs' progress, from 0 at the start to 1 when solved. `beats_next` is the probability
        of ending better than the next row's method. Only what all the methods ran is used.

        Args:
            problem, dim, noise, methods: One or several to keep. By default all.
            evaluations: Judge the answers after this many, such as 200 or "20d", not at the end.
            confidence: The level of the stratified bootstrap intervals, in `*_low` and `*_high`.
        """
        pool = Pool(self._scores, self._scores.select(methods, problem, dim, noise), confidence)
        return rankings.ranking(pool, evaluations)

    def head_to_head(
        self,
        *,
        problem: _Labels = None,
        dim: int | Iterable[int] | None = None,
        noise: _Labels = None,
        methods: _Labels = None,
        evaluations: int | str | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """The `probability` that each `method` beats each `rival`, with `ranking`'s arguments."""
        pool = Pool(self._scores, self._scores.select(methods, problem, dim, noise), confidence)
        return rankings.head_to_head(pool, evaluations)

    def summary(
        self, *, target: Target = None, measure: str | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """A row for each cell: median, quartiles, shares at the target, and running time.

        `final_rate` is the share of runs that end at the target, and `success_rate` the share
        that reached it at some count.

        Args:
            target: The score that counts as success, or a mapping from problems to theirs. By
                default each case gets the smallest round number at which most methods end in at
                least half of their runs. A value has no default.
            confidence: The level of the intervals, in the columns `*_low` and `*_high`.
        """
        table = tables.summary(self._scores, target, measure, confidence)
        fitted = self.exponents(measure=measure, confidence=confidence)
        return table.join(fitted.drop(columns=[*Cell._fields, "measure"]))

    def exponents(
        self,
        *,
        measure: str | None = None,
        average: str = "median",
        start: int | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Fit `score ∝ evaluations^exponent` to each cell, with a bootstrap interval.

        Where the column `bent` is true the curve is not straight, so its slope is no rate.

        Args:
            average: "median" or "mean", over seeds.
            start: The first count of evaluations to fit. By default a tenth of the budget.
        """
        return tables.exponents(self._scores, measure, average, start, confidence)

    def paired(
        self, *, baseline: str | None = None, measure: str | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Compare final scores seed by seed: each method with `baseline`, or else all pairs."""
        return tables.paired(self._scores, baseline, measure, confidence)


def scores_of(results: Analysis) -> Scores:
    """The arrays behind the tables, for the plots and the report. Users see only the tables."""
    return results._scores
