"""What a report says, and in which order."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.pool import shared_seeds
from randjax.experiments.analysis.scores import Target
from randjax.experiments.presentation import charts, figures, pooled_charts, report_tables, verdict
from randjax.experiments.presentation.document import Chart, Document
from randjax.experiments.presentation.export import spell_experiment

_TOLERANCES = (1e-1, 1e-3, 1e-5)
_COLUMNS = 3
_ROWS_ON_A_PAGE = 4
_MOST_PATH_PANELS = 12
_MOST_DIM_PANELS = 6


def compose(results: Analysis, target: Target, baseline: str | None) -> Document:
    """The verdict, then the evidence: pooled across problems, and then case by case."""
    # The tables come first, since they check the arguments before anything is drawn.
    summary = report_tables.summary(results, target)
    paired = list(report_tables.paired(results, baseline))
    scores = scores_of(results)
    shared = list(shared_seeds(scores, list(scores.cells)))
    opening: list[Any] = verdict.verdict(results)
    if shared and opening:
        opening += [*verdict.head_to_head(results), *_ranking(results)]
    sections: dict[str, Any] = {
        "Verdict": opening,
        "Failed runs": report_tables.failures(results),
        "Targets reached": _targets(results, shared),
        "Profiles": _profiles(results, shared),
        "Summary": [summary],
        "Convergence": _convergence(results),
        "Recorded quantities": _recorded(results),
        "Cost against dimension": _cost(results, target),
        "Paths": _paths(results),
        "Paired comparisons": paired,
        "Time": report_tables.timings(results),
        "Settings": [report_tables.settings(results)],
    }
    filled = {title: blocks for title, parts in sections.items() if (blocks := list(parts))}
    return Document(spell_experiment(scores), filled)


def _ranking(results: Analysis) -> Iterator[Chart]:
    draw = functools.partial(pooled_charts.ranking, results)
    figure = figures.panels([functools.partial(draw, statistic=s) for s in ("mean_rank", "score")])
    methods = scores_of(results).methods
    figure.set_size_inches(7.2 + 0.16 * max(map(len, methods)), 1.2 + 0.3 * len(methods))
    yield Chart("ranking", figure, "Mean ranks and scores, with 95% intervals.")


def _targets(results: Analysis, shared: list[Any]) -> Iterator[Chart]:
    cases = [case for case in shared if scores_of(results).measure(case.problem) == "regret"]
    draw = functools.partial(pooled_charts.targets, results, per_dim=True)
    caption = "The share of 41 target regrets, from 100 to 1e-6, over all problems and seeds, "
    noises = dict.fromkeys(case.noise for case in cases)
    drawers = [functools.partial(draw, noise=noise) for noise in noises]
    yield from _pages("targets", drawers, caption + "with 95% intervals.")
    if 1 < len(dims := sorted({case.dim for case in cases})) <= _MOST_DIM_PANELS:
        drawers = [functools.partial(draw, dim=dim) for dim in dims]
        yield from _pages("targets_by_dim", drawers, caption + "in each dimension.")


def _profiles(results: Analysis, shared: list[Any]) -> Iterator[Chart]:
    def drawers(draw: Callable[..., Any]) -> list[Callable[..., Any]]:
        noises = dict.fromkeys(case.noise for case in shared)
        options = [{"noise": n, "tolerance": t} for n in noises for t in _TOLERANCES]
        return [functools.partial(draw, results, **chosen) for chosen in options]

    solved = "A run is solved once its regret is at most τ times the start's."
    caption = f"Data profiles, with 95% intervals. {solved}"
    yield from _pages("data_profiles", drawers(pooled_charts.data_profile), caption)
    if len(scores_of(results).methods) > 1:
        caption = (
            "Performance profiles, with 95% intervals. The left end is how often a method is the "
            f"fastest, and the right end how often it succeeds at all. {solved}"
        )
        yield from _pages(
            "performance_profiles", drawers(pooled_charts.performance_profile), caption
        )


def _convergence(results: Analysis) -> Iterator[Chart]:
    cells = list(scores_of(results).cells)
    drawers = figures.for_each_case(charts.convergence, results, cells)
    caption = "The median over seeds, with a band between the quartiles."
    yield from _pages("convergence", drawers, caption, figures.natural_columns(cells))


def _recorded(results: Analysis) -> Iterator[Chart]:
    scores = scores_of(results)
    for number, name in enumerate(scores.recorded, 1):
        if cells := [cell for cell in scores.cells if scores.has(cell, name)]:
            drawers = figures.for_each_case(charts.recorded, results, cells, name=name)
            caption = f"The median {name} over seeds, with a band between the quartiles."
            yield from _pages(
                f"recorded_{number}", drawers, caption, figures.natural_columns(cells)
            )


def _cost(results: Analysis, target: Target) -> Iterator[Chart]:
    scores, drawers = scores_of(results), []
    for problem, noise in dict.fromkeys((case.problem, case.noise) for case in scores.cases):
        cases = [case for case in scores.cases if (case.problem, case.noise) == (problem, noise)]
        if cases[1:] and not math.isnan(scores.target(cases[0], target, scores.measure(problem))):
            options: dict[str, Any] = {"problem": problem, "noise": noise, "target": target}
            drawers.append(functools.partial(charts.cost, results, **options))
    caption = (
        "Expected running time, with 95% intervals. A hollow arrow marks a lower bound: no run "
        "reached the target, and it stands at all the evaluations that were made."
    )
    yield from _pages("cost", drawers, caption)


def _paths(results: Analysis) -> Iterator[Chart]:
    drawers = [
        functools.partial(charts.paths, results, problem=case.problem, noise=case.noise)
        for case in scores_of(results).cases
        if case.dim == 2
    ]
    caption = "One seed's recommended points; the large marker is the last."
    if len(drawers) > _MOST_PATH_PANELS:
        caption += f" Only the first {_MOST_PATH_PANELS} cases are shown."
    yield from _pages("paths", drawers[:_MOST_PATH_PANELS], caption)


def _pages(
    name: str, drawers: Sequence[Callable[..., Any]], caption: str, columns: int | None = None
) -> Iterator[Chart]:
    """Figures that each fit a printed page."""
    columns = columns or (2 if len(drawers) == 4 else min(len(drawers), _COLUMNS)) or 1
    size = columns * _ROWS_ON_A_PAGE
    pages = math.ceil(len(drawers) / size)
    for page in range(1, pages + 1):
        figure = figures.panels(drawers[(page - 1) * size : page * size], columns)
        if pages == 1:
            yield Chart(name, figure, caption)
        else:
            yield Chart(f"{name}_part_{page}", figure, f"{caption} Part {page} of {pages}.")
