"""The stored scores, one CSV file a solver, and the tables and the plot made from them."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Key(NamedTuple):
    """What identifies a run.

    Attributes:
        variant: The noise; in `more_wild`, the units; in `simulations`, a point's replications.
        budget: The evaluations for each dimension; in `simulations`, all the replications.
    """

    suite: str
    function: str
    dim: int
    instance: int
    variant: str
    budget: int


_COLUMNS = [*Key._fields, "score"]


def append(folder: Path, solver: str, key: Key, score: float) -> None:
    """Add a run in a single write, so that a killed benchmark loses nothing."""
    folder.mkdir(parents=True, exist_ok=True)
    with _path(folder, solver).open("a") as file:
        file.write(",".join(map(str, (*key, round(score, 4)))) + "\n")


def load(folder: Path, solver: str) -> dict[Key, float]:
    """A solver's scores. Of two for one run, the later counts."""
    path = _path(folder, solver)
    rows = csv.reader(path.read_text().splitlines() if path.exists() else [])
    return {
        Key(suite, function, int(dim), int(instance), variant, int(budget)): float(score)
        for suite, function, dim, instance, variant, budget, score in rows
    }


def tidy(folder: Path, solver: str) -> None:
    """Sort a solver's file, and drop the scores that later ones have replaced."""
    rows = sorted(load(folder, solver).items())
    _path(folder, solver).write_text("".join(",".join(map(str, (*k, s))) + "\n" for k, s in rows))


def frame(folder: Path, suite: str, solvers: Sequence[str] | None = None) -> pd.DataFrame:
    """A row for each stored run of a suite."""
    solvers = solvers or sorted(path.stem.replace(".", "/") for path in folder.glob("*.csv"))
    rows = [(name, *key, score) for name in solvers for key, score in load(folder, name).items()]
    runs = pd.DataFrame(rows, columns=["solver", *_COLUMNS])
    if not (runs.suite == suite).any():
        raise SystemExit(f"{folder} holds no run of {suite}; use `run` first.")
    return runs[runs.suite == suite]


def table(folder: Path, suite: str, solvers: Sequence[str] | None) -> str:
    """A suite's scores as a Markdown table."""
    runs = frame(folder, suite, solvers)
    if suite == "more_wild":
        from more_wild import TUNING

        runs = runs.assign(half=np.where(runs.function.isin(TUNING), "tuning", "held out"))
        cells = runs.groupby(["solver", "variant", "budget", "half"]).score.agg(
            lambda solved: f"{solved.sum():.0f}/{len(solved)}"
        )
        return _markdown(cells.unstack(["budget", "half"]))
    if suite == "simulations":
        means = runs.groupby(["solver", "variant", "function"]).score.mean().unstack()
        return _markdown(means.assign(mean=means.mean(axis=1)).map("{:.3f}".format))
    groups = runs.groupby(["budget", "dim", "solver", "variant"])
    return _markdown(groups[["function", "instance", "score"]].apply(_mean_and_margin).unstack())


def plot(folder: Path, file: Path) -> None:
    """Score against budget on instance 1 at d = 5, without noise and averaged over the noises."""
    from matplotlib.figure import Figure

    runs = frame(folder, "bbob").query("dim == 5 and instance == 1")
    figure = Figure(figsize=(8.5, 3.4), layout="constrained")
    exact = runs.variant == "none"
    panels = {"No noise": runs[exact], "Mean of three kinds of noise": runs[~exact]}
    for ax, (title, shown) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        means = shown.groupby(["solver", "budget", "variant"]).score.mean().unstack()
        curves = means.dropna().mean(axis=1).unstack(0)
        for solver in curves.columns[curves.count() > 1]:
            style = {"color": "black", "linewidth": 2.5} if solver == "auto" else {}
            ax.plot(curves[solver].dropna(), marker="o", markersize=3, label=solver, **style)
        ax.set(xscale="log", title=title, xlabel="evaluations / d", ylim=(0, None))
        ax.set_xticks(curves.index, map(str, curves.index))
        ax.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("score on BBOB, d = 5")
    figure.axes[0].legend(frameon=False, fontsize="small")
    figure.savefig(file, dpi=130)


def _mean_and_margin(runs: pd.DataFrame) -> str:
    """The mean, and half its 95% interval, from the instances' spread within each function."""
    scores = runs.pivot(index="function", columns="instance", values="score").dropna(axis=1)
    functions, instances = scores.shape
    if instances < 2:
        return f"{runs.score.mean():.3f}"
    error = np.sqrt(scores.var(axis=1).sum() / instances) / functions
    return f"{scores.to_numpy().mean():.3f} ± {2 * error:.3f}"


def _markdown(cells: pd.DataFrame) -> str:
    names = [" ".join(map(str, np.atleast_1d(column))) for column in cells.columns]
    header = [*cells.index.names, *names]
    rows = cells.fillna("").reset_index().to_numpy().tolist()
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def _path(folder: Path, solver: str) -> Path:
    return folder / f"{solver.replace('/', '.')}.csv"
