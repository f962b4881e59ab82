"""What `compare` returns and `load` reads."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.scores import Target
from randjax.experiments.presentation import export
from randjax.experiments.storage.folder import Folder
from randjax.experiments.storage.manifest import read_manifest

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results(Analysis):
    """The runs of an experiment, with their statistics. `compare` and `load` make it.

    Every score is taken at the method's recommended point, without the added noise. In the
    statistics a failed run counts as worse than any other. Where a method takes `measure`, it
    is "regret", "distance" or "value": by default the regret, or the value if the problem's
    optimum is unknown.

    Attributes:
        manifest: The settings, each method's hyperparameters, and the versions and devices used.
    """

    def plot(self, **options: Any) -> "Figure":
        """A convergence plot for each case, with `plots.convergence`'s options."""
        from matplotlib import pyplot

        from randjax.experiments.presentation import figures

        return figures.convergence_grid(self, pyplot.figure, **options)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        target: Target = None,
        baseline: str | None = None,
        latex: str | os.PathLike[str] | None = None,
    ) -> Path:
        """Write one self-contained HTML page with the verdict, tables, plots and settings.

        Args:
            target: As for `summary`.
            baseline: As for `paired`.
            latex: A folder for the same tables in LaTeX and figures in PDF, with
                evaluation.tex, which holds them all.
        """
        from randjax.experiments.presentation import latex as paper
        from randjax.experiments.presentation import report, webpage

        document = report.compose(self, target, baseline)
        webpage.write(document, Path(path))
        if latex is not None:
            paper.write(document, Path(latex))
        return Path(path)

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
        scores = scores_of(self)
        cells = scores.cells.values()
        return (
            f"Results(methods={scores.methods}, problems={scores.problems}, "
            f"dims={sorted({cell.dim for cell in scores.cells})}, noise={scores.noises}, "
            f"budget={scores.budget.describe()!r}, "
            f"runs={sum(map(len, cells))}, failed={sum(runs.failed.sum() for runs in cells)})"
        )

    def __getstate__(self) -> dict[str, Any]:
        # The user's problems may not pickle, and only the paths' contours need them.
        return vars(Results(self.manifest, scores_of(self).cells))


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
