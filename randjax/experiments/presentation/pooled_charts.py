"""The plots that pool problems. Each problem, dimension and noise has the same weight."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from randjax.checks.names import unknown_name
from randjax.experiments.analysis import profiles
from randjax.experiments.analysis import ranking as rankings
from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.pool import Pool
from randjax.experiments.analysis.scores import Scores
from randjax.experiments.presentation import panel, style
from randjax.experiments.presentation.panel import Dims, Labels

_DEFAULT_TARGETS = np.logspace(2, -6, 41)
_BANDS = {"interval": "band: 95% interval", None: "no band"}
_STATISTICS = {"mean_rank": "mean rank (lower is better)", "score": "score (higher is better)"}


def ranking(
    results: Analysis,
    *,
    problem: Labels = None,
    dim: Dims = None,
    noise: Labels = None,
    methods: Labels = None,
    statistic: str = "mean_rank",
    ax: Axes | None = None,
) -> Axes:
    """Each method's `"mean_rank"` or `"score"` from `results.ranking()`, with 95% intervals."""
    if statistic not in _STATISTICS:
        raise ValueError(unknown_name("statistic", statistic, _STATISTICS))
    scores = scores_of(results)
    pool = Pool(scores, scores.select(methods, problem, dim, noise))
    table, ax = rankings.ranking(pool), panel.axes(ax)
    columns = table[["method", statistic, f"{statistic}_low", f"{statistic}_high"]]
    for place, (method, value, low, high) in enumerate(columns.itertuples(index=False)):
        look = panel.look(scores, method)
        look.update(markersize=6, linestyle="")
        ax.hlines(place, low, high, look["color"], linewidth=2)
        ax.plot(value, place, clip_on=False, zorder=3, **look)
    ax.set_yticks(range(len(table)), table.method, **style.literal("".join(table.method)))
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlim((0, 1) if statistic == "score" else (0.9, len(table) + 0.1))
    note = panel.conditions(pool.cells, map(len, pool.seeds.values()), "bars: 95% intervals")
    return style.finish(ax, panel.title(pool.cells), note, _STATISTICS[statistic], "")


def targets(
    results: Analysis,
    *,
    problem: Labels = None,
    dim: Dims = None,
    noise: Labels = None,
    methods: Labels = None,
    measure: str = "regret",
    levels: Sequence[float] | None = None,
    per_dim: bool = False,
    band: str | None = "interval",
    ax: Axes | None = None,
) -> Axes:
    """The share of targets reached against evaluations, pooled over what all the methods ran.

    Args:
        levels: The targets. By default five a decade from 100 down to 1e-6.
        per_dim: Divide the evaluations by the dimension. Past its budget a run reaches no more.
        band: The 95% bootstrap "interval", or `None`.
    """
    scores = scores_of(results)
    name = scores.measure("", measure)
    if levels is None and name == "value":
        raise ValueError("Values have no default targets, so give levels.")
    goals = np.sort(np.ravel(_DEFAULT_TARGETS if levels is None else levels).astype(float))
    if not (len(goals) and np.isfinite(goals).all()):
        raise ValueError(f"levels must be finite numbers, got {levels!r}.")
    chosen = scores.select(methods, problem, dim, noise)
    labels = list(dict.fromkeys(cell.method for cell in chosen))
    usable = {cell for cell in chosen if scores.defined(cell, name)}
    cells = [c for c in chosen if all(c._replace(method=label) in usable for label in labels)]
    if not cells:
        raise ValueError(f"No problem with a known {name} was run by all of {labels}.")
    ax = _draw(scores, profiles.targets(scores, cells, name, goals, per_dim), band, ax, steps=False)
    note = panel.conditions(cells, (len(scores.cells[cell]) for cell in cells), _BANDS[band])
    xlabel = "evaluations / d" if per_dim else "evaluations"
    return style.finish(ax, panel.title(cells), note, xlabel, "targets reached")


def data_profile(
    results: Analysis,
    *,
    tolerance: float = 1e-3,
    problem: Labels = None,
    dim: Dims = None,
    noise: Labels = None,
    methods: Labels = None,
    band: str | None = "interval",
    ax: Axes | None = None,
) -> Axes:
    """The share of runs solved against evaluations/(d + 1), as Moré and Wild (2009) define it.

    Args:
        tolerance: A run is solved once its regret is this share of the start's. Where the optimum
            is unknown, the lowest value of any run stands in for it.
        band: The 95% bootstrap "interval", or `None`.
    """
    scores = scores_of(results)
    pool = Pool(scores, scores.select(methods, problem, dim, noise))
    ax = _draw(pool.scores, profiles.data(pool, tolerance), band, ax, steps=True)
    return _finish(ax, pool, tolerance, band, "evaluations / (d + 1)")


def performance_profile(
    results: Analysis,
    *,
    tolerance: float = 1e-3,
    problem: Labels = None,
    dim: Dims = None,
    noise: Labels = None,
    methods: Labels = None,
    band: str | None = "interval",
    ax: Axes | None = None,
) -> Axes:
    """The share of runs solved within a factor of the fastest method (Dolan and Moré 2002).

    The arguments are those of `data_profile`.
    """
    scores = scores_of(results)
    pool = Pool(scores, scores.select(methods, problem, dim, noise))
    ax = _draw(pool.scores, profiles.performance(pool, tolerance), band, ax, steps=True)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    return _finish(ax, pool, tolerance, band, "evaluations / the fastest method's")


def _draw(
    scores: Scores, profile: profiles.Profile, band: str | None, ax: Axes | None, *, steps: bool
) -> Axes:
    if band not in _BANDS:
        raise ValueError(unknown_name("band", band, map(str, _BANDS)))
    ax, x = panel.axes(ax), profile.x
    for method, (share, low, high) in profile.shares.items():
        look = panel.look(scores, method, along_curve=len(x) > 1)
        if steps:  # Spacing along a staircase would put markers on its corners only.
            look["markevery"] = (scores.methods.index(method) % len(x), max(len(x) // 4, 1))
        ax.plot(x, share, label=method, drawstyle="steps-post" if steps else "default", **look)
        if band:
            look = panel.band_look(scores, method, len(profile.shares))
            ax.fill_between(x, low, high, step="post" if steps else None, **look)
    ax.set(xscale="log", ylim=(-0.02, 1.02))
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1))
    return ax


def _finish(ax: Axes, pool: Pool, tolerance: float, band: str | None, xlabel: str) -> Axes:
    note = panel.conditions(pool.cells, map(len, pool.seeds.values()), _BANDS[band])
    ylabel = f"runs solved to τ = {tolerance:g}"
    return style.finish(ax, panel.title(pool.cells), note, xlabel, ylabel)
