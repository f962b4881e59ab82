"""The plots of single problems."""

import warnings
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from randjax.checks.names import unknown_name
from randjax.experiments.analysis import statistics
from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.scores import Scores, Target
from randjax.experiments.grid.cells import Cell
from randjax.experiments.presentation import contour, panel, style
from randjax.experiments.presentation.export import spell_noises
from randjax.experiments.presentation.panel import Labels

_BANDS = {"quartiles": "band: quartiles", "interval": "band: 95% interval"}
_CONFIDENCE = 0.95
_LONGEST_REMARK = 50


def convergence(
    results: Analysis,
    *,
    problem: str | None = None,
    dim: int | None = None,
    noise: str | None = None,
    methods: Labels = None,
    measure: str | None = None,
    average: str = "median",
    band: str | None = "quartiles",
    slope: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The average score against evaluations.

    Args:
        measure: "regret", "distance" or "value". By default the regret, if it is known.
        average: "median" or "mean", over seeds.
        band: "quartiles" of the runs, the 95% bootstrap "interval" of the average, or `None`.
        slope: Draws a guide with this exponent, such as a theoretical rate.
    """
    scores = scores_of(results)
    cells = _one_case(scores, methods, problem, dim, noise)
    name = _measure(scores, cells, measure)
    if band is not None and band not in _BANDS:
        raise ValueError(unknown_name("band", band, _BANDS))
    if average not in ("median", "mean"):
        raise ValueError(unknown_name("average", average, ("median", "mean")))
    if slope is not None and name == "value":
        raise ValueError("slope needs a score that tends to zero: a regret or a distance.")
    marks = scores.marks[cells[0].dim]
    curves = {
        cell: np.array([_spread(column, average, band) for column in scores.ranked(cell, name).T]).T
        for cell in cells
    }
    ax = panel.axes(ax)
    for cell, (middle, _, _) in curves.items():
        look = panel.look(scores, cell.method, along_curve=np.isfinite(middle).sum() > 1)
        ax.plot(marks, middle, label=cell.method, **look)
    shown = np.stack(list(curves.values()))
    ax.set_xscale("log")
    _scale_scores(ax, shown, name)
    if slope is not None:
        _guide(ax, marks, shown[:, 0], slope)
    # A band that failed runs make infinite reaches the top of what is drawn.
    top = shown[np.isfinite(shown)].max(initial=-np.inf)
    for cell, (middle, low, high) in curves.items() if band else ():
        look = panel.band_look(scores, cell.method, len(cells))
        ax.fill_between(marks, low, np.minimum(high, top), np.isfinite(middle), **look)
    note = _conditions(scores, cells, _BANDS.get(band or "", "no band"))
    words = panel.title(cells), note, "evaluations", f"{average} {name}"
    return style.finish(ax, *words, remark=_failures(scores, cells))


def recorded(
    results: Analysis,
    name: str,
    *,
    problem: str | None = None,
    dim: int | None = None,
    noise: str | None = None,
    methods: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """A quantity that `compare` recorded, against evaluations: its median and quartiles."""
    scores = scores_of(results)
    if name not in scores.recorded:
        raise ValueError(f"{unknown_name('quantity', name, scores.recorded)} See record=.")
    cells = [c for c in _one_case(scores, methods, problem, dim, noise) if scores.has(c, name)]
    if not cells:
        raise ValueError(f"None of these methods has a quantity {name!r}.")
    ax, marks, shown, seeds = panel.axes(ax), scores.marks[cells[0].dim], [], []
    for cell in cells:
        values = scores.cells[cell].recorded[name]
        seeds.append(int(np.isfinite(values).any(axis=1).sum()))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # no value yet
            shown.append(np.nanquantile(values, [0.5, 0.25, 0.75], axis=0))
        look = panel.look(scores, cell.method, along_curve=np.isfinite(shown[-1][0]).sum() > 1)
        ax.plot(marks, shown[-1][0], label=cell.method, **look)
        band = panel.band_look(scores, cell.method, len(cells))
        ax.fill_between(marks, shown[-1][1], shown[-1][2], **band)
    ax.set_xscale("log")
    _scale_scores(ax, np.stack(shown), "value")
    note = panel.conditions(cells, seeds, _BANDS["quartiles"])
    return style.finish(ax, panel.title(cells), note, "evaluations", f"median {name}")


def cost(
    results: Analysis,
    *,
    problem: str | None = None,
    noise: str | None = None,
    methods: Labels = None,
    target: Target = None,
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The expected running time to `target` against the dimension, with 95% intervals.

    A cell with no success gets a hollow arrow at all the evaluations that its runs made. The
    default target is the easiest of those that the summary gives the dimensions.
    """
    scores = scores_of(results)
    cells = scores.select(methods, problem, None, noise)
    panel.require_one(cells, "problem", "noise")
    name = _measure(scores, cells, measure)
    goal = max(scores.target(cell.case, target, name) for cell in cells)
    if np.isnan(goal):
        raise ValueError(f"{cells[0].problem} has no known optimum, so give target as a value.")
    ax = panel.axes(ax)
    labels = list(dict.fromkeys(cell.method for cell in cells))
    for place, label in enumerate(labels):
        own = [cell for cell in cells if cell.method == label]
        hits = [scores.hits(cell, scores.ranked(cell, name), goal) for cell in own]
        found = [
            statistics.bootstrap(h, statistics.expected_running_time, _CONFIDENCE) for h in hits
        ]
        (middle, low, high), spent = np.array(found).T, np.array([h[:, 0].sum() for h in hits])
        # Methods stand slightly apart, so that their bars and arrows do not hide each other.
        offset = (place - (len(labels) - 1) / 2) * min(0.025, 0.15 / len(labels))
        dims = np.array([cell.dim for cell in own]) * np.exp(offset)
        look, never = panel.look(scores, label), np.isinf(middle)
        ax.plot(dims, middle, label=label, **look)
        ax.vlines(dims, low, np.minimum(high, spent), look["color"], linewidth=1)
        ax.plot(dims[never], spent[never], "^", color=look["color"], markerfacecolor="none")
    ax.set(xscale="log", yscale="log")
    ticks = sorted({cell.dim for cell in cells})
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set_xlim(ticks[0] / 1.2, ticks[-1] * 1.2)
    title = f"{cells[0].problem}, {name} ≤ {goal:g}"
    note = _conditions(scores, cells, "bars: 95% intervals")
    return style.finish(ax, title, note, "dimension", "expected evaluations")


def paths(
    results: Analysis,
    *,
    problem: str | None = None,
    seed: int | None = None,
    noise: str | None = None,
    methods: Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """One seed's recommended points in two dimensions, over the contours of its instance.

    Contours are drawn for a compiled problem that is registered, or was run in this process.
    """
    scores = scores_of(results)
    cells = _one_case(scores, methods, problem, 2, noise)
    every_seed = np.unique(np.concatenate([scores.cells[cell].seed for cell in cells]))
    if seed is not None and seed not in every_seed:
        raise ValueError(
            f"There is no seed {seed}; they run from {every_seed[0]} to {every_seed[-1]}."
        )
    seed = int(every_seed[0] if seed is None else seed)
    ax = panel.axes(ax)
    visited = [np.zeros((0, 2))]
    for cell in cells:
        runs = scores.cells[cell]
        assert runs.path is not None
        for path in runs.path[runs.seed == seed]:
            look = panel.look(scores, cell.method)
            look.update(markersize=3, linewidth=1.2)
            ax.plot(*path.T, label=cell.method, **look)
            look.update(markersize=7, markeredgecolor="white", zorder=3)
            ax.plot(*path[-1], **look)
            visited.append(path[np.isfinite(path).all(axis=1)])
    contour.draw(ax, scores, results.manifest, cells[0].problem, seed, np.concatenate(visited))
    note = f"{spell_noises([cells[0].noise])} · seed {seed}"
    return style.finish(ax, cells[0].problem, note, "$x_1$", "$x_2$", is_map=True)


def _one_case(
    scores: Scores, methods: Labels, problem: str | None, dim: int | None, noise: str | None
) -> list[Cell]:
    cells = scores.select(methods, problem, dim, noise)
    panel.require_one(cells, "problem", "dim", "noise")
    return cells


def _conditions(scores: Scores, cells: list[Cell], band: str) -> str:
    return panel.conditions(cells, (len(scores.cells[cell]) for cell in cells), band)


def _measure(scores: Scores, cells: list[Cell], measure: str | None) -> str:
    name = scores.measure(cells[0].problem, measure)
    if not all(scores.defined(cell, name) for cell in cells):
        raise ValueError(f"{cells[0].problem} has no {name}, since its optimum is unknown.")
    return name


def _spread(sample: Any, average: str, band: str | None) -> Any:
    """The average of a sample, and the two ends of its band."""
    if band == "interval" and average == "mean":
        return statistics.bootstrap(sample[:, None], lambda s: s.mean(axis=(-2, -1)), _CONFIDENCE)
    if band == "interval":
        return statistics.median_interval(sample, _CONFIDENCE)
    median, low, high = statistics.quantiles(sample, [0.5, 0.25, 0.75])
    middle = sample.mean(dtype=float) if average == "mean" else median
    return (middle, low, high) if band else (middle, middle, middle)


def _scale_scores(ax: Axes, shown: Any, measure: str) -> None:
    """A log scale where one fits, with a linear stretch at the bottom if scores reach zero."""
    finite = shown[np.isfinite(shown)]
    positive = finite[finite > 0]
    if not len(positive):
        return
    if len(positive) == len(finite):
        if measure != "value" or positive.max() > 10 * positive.min():
            ax.set_yscale("log")
    elif measure != "value":
        decades = np.log10(positive.max()) - np.log10(positive.min())
        smallest = 10.0 ** np.floor(np.log10(positive.min()))
        ax.set_yscale("symlog", linthresh=smallest, linscale=max(decades / 8, 0.5))
        ax.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        ax.set_ylim(min(finite.min() * 2, -smallest / 5), positive.max() * 10 ** (decades / 20))


def _guide(ax: Axes, marks: Any, curves: Any, slope: float) -> None:
    """A line of the given slope, just under the lowest curve's last part."""
    window = marks >= marks[-1] / 30
    x = marks[window].astype(float)
    heights = curves[:, window] / x**slope
    usable = heights[np.isfinite(heights) & (heights > 0)]
    if len(usable):
        label = f"slope {slope:.3g}".replace("-", "−")
        ax.plot(x, 0.5 * usable.min() * x**slope, "--", color="0.3", linewidth=1, label=label)


def _failures(scores: Scores, cells: list[Cell]) -> str:
    """The count of failed runs, for each method if there is room."""
    failed = {cell.method: scores.cells[cell].failed for cell in cells}
    each = "; ".join(f"{m}: {f.sum()} of {len(f)} failed" for m, f in failed.items() if f.any())
    every = np.concatenate(list(failed.values()))
    return each if len(each) <= _LONGEST_REMARK else f"{every.sum()} of {len(every)} runs failed"
