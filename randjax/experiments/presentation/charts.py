"""The plots of single problems."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from randjax.core.names import unknown_name
from randjax.experiments.analysis import statistics
from randjax.experiments.analysis.analysis import Analysis
from randjax.experiments.analysis.scores import Scores, Target
from randjax.experiments.grid.cells import Cell
from randjax.experiments.presentation import contour, style

_Labels = str | Iterable[str] | None

_BANDS = ("quartiles", "interval")
_CONFIDENCE = 0.95
_LONGEST_REMARK = 50
_DEFAULT_TARGETS = np.logspace(2, -6, 41)


def convergence(
    results: Analysis,
    *,
    problem: str | None = None,
    dim: int | None = None,
    methods: _Labels = None,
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
    scores = results._scores
    cells = _one_case(scores, methods, problem, dim)
    name = _measure(scores, cells, measure)
    if band is not None and band not in _BANDS:
        raise ValueError(unknown_name("band", band, _BANDS))
    if average not in ("median", "mean"):
        raise ValueError(unknown_name("average", average, ("median", "mean")))
    if slope is not None and name == "value":
        raise ValueError("slope needs a score that tends to zero: a regret or a distance.")
    marks = scores.marks
    curves = {
        cell: np.array([_spread(column, average, band) for column in scores.ranked(cell, name).T]).T
        for cell in cells
    }
    ax = _axes(ax)
    for cell, (middle, _, _) in curves.items():
        look = _look(scores, cell.method, along_curve=np.isfinite(middle).sum() > 1)
        ax.plot(marks, middle, label=cell.method, **look)
    shown = np.stack(list(curves.values()))
    ax.set_xscale("log")
    _scale_scores(ax, shown, name)
    if slope is not None:
        _guide(ax, marks, shown[:, 0], slope)
    # A band that failed runs make infinite reaches the top of what is drawn.
    top, alpha = shown[np.isfinite(shown)].max(initial=-np.inf), min(0.15, 0.6 / len(cells))
    for cell, (middle, low, high) in curves.items() if band else ():
        colour = _look(scores, cell.method)["color"]
        bounds = low, np.minimum(high, top)
        ax.fill_between(marks, *bounds, np.isfinite(middle), color=colour, alpha=alpha, linewidth=0)
    remark = _failures(scores, cells)
    return style.finish(ax, _title(cells), "evaluations", f"{average} {name}", remark=remark)


def targets(
    results: Analysis,
    *,
    problem: _Labels = None,
    dim: int | Iterable[int] | None = None,
    methods: _Labels = None,
    measure: str = "regret",
    levels: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The share of targets reached against evaluations, pooled over seeds, problems and dims.

    Only the problems and dimensions that all the methods ran are pooled, each with equal weight.

    Args:
        levels: The targets. By default five a decade from 100 down to 1e-6.
    """
    scores = results._scores
    name = scores.measure("", measure)
    if levels is None and name == "value":
        raise ValueError("Values have no default targets, so give levels.")
    goals = np.sort(np.ravel(_DEFAULT_TARGETS if levels is None else levels).astype(float))
    if not (len(goals) and np.isfinite(goals).all()):
        raise ValueError(f"levels must be finite numbers, got {levels!r}.")
    chosen = scores.select(methods, problem, dim)
    labels = list(dict.fromkeys(cell.method for cell in chosen))
    usable = {cell for cell in chosen if scores.defined(cell, name)}
    cells = [c for c in chosen if all(c._replace(method=label) in usable for label in labels)]
    if not cells:
        raise ValueError(f"No problem with a known {name} was run by all of {labels}.")
    ax = _axes(ax)
    for label in labels:
        shares = []
        for cell in (cell for cell in cells if cell.method == label):
            best = np.minimum.accumulate(scores.ranked(cell, name), axis=1)
            shares.append([1 - np.searchsorted(goals, c).mean() / len(goals) for c in best.T])
        look = _look(scores, label, along_curve=len(scores.marks) > 1)
        ax.plot(scores.marks, np.mean(shares, axis=0), label=label, **look)
    ax.set(xscale="log", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return style.finish(ax, _title(cells), "evaluations", "targets reached")


def cost(
    results: Analysis,
    *,
    problem: str | None = None,
    methods: _Labels = None,
    target: Target = None,
    measure: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The expected running time to `target` against the dimension, with 95% intervals.

    A cell with no success gets a hollow arrow at all the evaluations that its runs made.
    """
    scores = results._scores
    cells = scores.select(methods, problem)
    _require_one("problem", {cell.problem for cell in cells})
    name = _measure(scores, cells, measure)
    goal = scores.target(cells[0].problem, target, name)
    if np.isnan(goal):
        raise ValueError(f"{cells[0].problem} has no known optimum, so give target as a value.")
    ax = _axes(ax)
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
        look, never = _look(scores, label), np.isinf(middle)
        ax.plot(dims, middle, label=label, **look)
        ax.vlines(dims, low, np.minimum(high, spent), look["color"], linewidth=1)
        ax.plot(dims[never], spent[never], "^", color=look["color"], markerfacecolor="none")
    ax.set(xscale="log", yscale="log")
    ticks = sorted({cell.dim for cell in cells})
    ax.set_xticks(ticks, map(str, ticks))
    ax.set_xticks([], minor=True)
    ax.set_xlim(ticks[0] / 1.2, ticks[-1] * 1.2)
    title = f"{cells[0].problem}, {name} ≤ {goal:g}"
    return style.finish(ax, title, "dimension", "expected evaluations")


def paths(
    results: Analysis,
    *,
    problem: str | None = None,
    seed: int | None = None,
    methods: _Labels = None,
    ax: Axes | None = None,
) -> Axes:
    """One seed's recommended points in two dimensions, over the contours of its instance.

    Contours are drawn for a compiled problem that is registered, or was run in this process.
    """
    scores = results._scores
    cells = _one_case(scores, methods, problem, 2)
    every_seed = np.unique(np.concatenate([scores.cells[cell].seed for cell in cells]))
    if seed is not None and seed not in every_seed:
        raise ValueError(
            f"There is no seed {seed}; they run from {every_seed[0]} to {every_seed[-1]}."
        )
    seed = int(every_seed[0] if seed is None else seed)
    ax = _axes(ax)
    visited = [np.zeros((0, 2))]
    for cell in cells:
        runs = scores.cells[cell]
        assert runs.path is not None
        for path in runs.path[runs.seed == seed]:
            look = _look(scores, cell.method)
            look.update(markersize=3, linewidth=1.2)
            ax.plot(*path.T, label=cell.method, **look)
            look.update(markersize=7, markeredgecolor="white", zorder=3)
            ax.plot(*path[-1], **look)
            visited.append(path[np.isfinite(path).all(axis=1)])
    contour.draw(ax, scores, results.manifest, cells[0].problem, seed, np.concatenate(visited))
    return style.finish(ax, f"{cells[0].problem}, seed {seed}", "$x_1$", "$x_2$", is_map=True)


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(4.8, 3.6), layout="constrained")[1]


def _look(scores: Scores, method: str, *, along_curve: bool = False) -> dict[str, Any]:
    index = scores.methods.index(method)
    return style.line_style(index) | (style.spaced_markers(index) if along_curve else {})


def _one_case(scores: Scores, methods: _Labels, problem: str | None, dim: int | None) -> list[Cell]:
    cells = scores.select(methods, problem, dim)
    _require_one("problem", {cell.problem for cell in cells})
    _require_one("dim", {cell.dim for cell in cells})
    return cells


def _require_one(argument: str, present: set[Any]) -> None:
    if len(present) != 1:
        raise ValueError(f"Give {argument}, one of: {', '.join(map(str, sorted(present)))}.")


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


def _title(cells: list[Cell]) -> str:
    problems = list(dict.fromkeys(cell.problem for cell in cells))
    dims = sorted({cell.dim for cell in cells})
    what = problems[0] if len(problems) == 1 else f"{len(problems)} problems"
    return f"{what}, d = {', '.join(map(str, dims))}"
