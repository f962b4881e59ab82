"""The tables of an experiment, as methods of its runs."""

import functools
from collections.abc import Mapping

import pandas as pd

from randjax.experiments.analysis import tables
from randjax.experiments.analysis.scores import Scores, Target
from randjax.experiments.grid.cells import Cell, Runs
from randjax.experiments.storage.manifest import Manifest, marks_of
from randjax.problems import Problem


class Analysis:
    """All of `Results` that neither draws nor writes."""

    def __init__(
        self,
        manifest: Manifest,
        cells: dict[Cell, Runs],
        problems: Mapping[str, Problem] | None = None,
    ) -> None:
        self.manifest = manifest
        methods, labels = list(manifest["methods"]), list(manifest["problems"])
        order = sorted(
            cells, key=lambda c: (labels.index(c.problem), c.dim, methods.index(c.method))
        )
        registered = {
            label: description["registered name"]
            for label, by_dim in manifest["problems"].items()
            for description in by_dim.values()
            if description.get("registered name")
        }
        ordered = {cell: cells[cell] for cell in order}
        self._scores = Scores(ordered, marks_of(manifest), problems or {}, registered)

    @functools.cached_property
    def frame(self) -> pd.DataFrame:
        """A tidy table, with a row for each run and count of evaluations.

        Its columns are `method, problem, dim, seed, evaluations, regret, distance, value`, and
        the whole run's `spent` evaluations and `status`.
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

    def summary(
        self, *, target: Target = None, measure: str | None = None, confidence: float = 0.95
    ) -> pd.DataFrame:
        """A row for each cell: median, quartiles, success rate, running time and exponent.

        Args:
            target: The score that counts as success, or a mapping from problems to theirs. By
                default 0.01, except that a value has no default.
            confidence: The level of the intervals, in the columns `*_low` and `*_high`.
        """
        return tables.summary(self._scores, target, measure, confidence)

    def exponents(
        self,
        *,
        measure: str | None = None,
        average: str = "median",
        start: int | None = None,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Fit `score ∝ evaluations^exponent` to each cell, with a bootstrap interval.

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
