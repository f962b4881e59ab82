"""What `compare` returns and `load` reads."""

import functools
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from randjax.experiments import export, tables
from randjax.experiments.folder import Folder
from randjax.experiments.manifest import Manifest, marks_of, read_manifest
from randjax.experiments.runs import Cell, Runs
from randjax.experiments.scores import Scores, Target
from randjax.problems import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """The runs of an experiment, with their statistics. `compare` and `load` make it.

    Every score is taken at the method's recommended point, without the added noise. In the
    statistics a failed run counts as worse than any other. Where a method takes `measure`, it
    is "regret", "distance" or "value": by default the regret, or the value if the problem's
    optimum is unknown.

    Attributes:
        manifest: The settings, each method's hyperparameters, and the versions and devices used.
    """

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

    def plot(self, **options: Any) -> "Figure":
        """A convergence plot for each problem and dimension, with `plots.convergence`'s options."""
        from matplotlib import pyplot

        from randjax.experiments import figures

        return figures.convergence_grid(self, pyplot.figure, **options)

    def report(
        self, path: str | os.PathLike[str], *, target: Target = None, baseline: str | None = None
    ) -> Path:
        """Write one self-contained HTML page with tables, plots and settings."""
        from randjax.experiments import report

        return report.write(self, Path(path), target, baseline)

    def to_csv(
        self,
        folder: str | os.PathLike[str],
        *,
        target: Target = None,
        baseline: str | None = None,
        history: bool = False,
    ) -> list[Path]:
        """Write summary.csv, paired.csv and final.csv; with `history`, `frame` as history.csv."""
        chosen = {
            "summary": self.summary(target=target),
            "paired": self.paired(baseline=baseline),
            "final": self.final,
        }
        return export.write_csv(
            Path(folder), chosen | {"history": self.frame} if history else chosen
        )

    def __repr__(self) -> str:
        scores, cells = self._scores, self._scores.cells.values()
        return (
            f"Results(methods={scores.methods}, problems={scores.problems}, "
            f"dims={sorted({cell.dim for cell in scores.cells})}, budget={scores.marks[-1]}, "
            f"runs={sum(map(len, cells))}, failed={sum(runs.failed.sum() for runs in cells)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        # The user's problems may not pickle, and only the paths' contours need them.
        return vars(Results(self.manifest, self._scores.cells))


def load(folder: str | os.PathLike[str]) -> Results:
    """Read all the results in a folder that `compare` wrote. No code in it is ever run."""
    path = Path(folder).expanduser()
    stored = Folder(path, read_manifest(path))
    cells = stored.read_all()
    if not cells:
        raise ValueError(f"{path} holds no finished run yet. Run the same compare again.")
    short = [c for c, entry in stored.entries.items() if len(cells.get(c, ())) < entry["seeds"]]
    if short:
        warnings.warn(
            f"{len(short)} of the {len(stored.entries)} cells in {path} are unfinished, such as "
            f"{short[0]}. Run the same compare again to finish them.",
            RuntimeWarning,
            stacklevel=2,
        )
    return Results(stored.manifest, cells)
