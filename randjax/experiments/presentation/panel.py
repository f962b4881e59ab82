"""What all plots share: their axes, a method's look, and the words that say what is shown."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

from matplotlib.axes import Axes

from randjax.experiments.analysis.scores import Scores
from randjax.experiments.grid.cells import Cell
from randjax.experiments.presentation import style
from randjax.experiments.presentation.export import count, count_range, spell_noises

Labels: TypeAlias = str | Iterable[str] | None
Dims: TypeAlias = int | Iterable[int] | None

_MOST_DIMS_LISTED = 4


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(4.8, 3.6), layout="constrained")[1]


def look(scores: Scores, method: str, *, along_curve: bool = False) -> dict[str, Any]:
    """A method's colour, dashes and marker, which are the same in every plot."""
    index = scores.methods.index(method)
    return style.line_style(index) | (style.spaced_markers(index) if along_curve else {})


def band_look(scores: Scores, method: str, bands: int) -> dict[str, Any]:
    """The look of one band among `bands`."""
    return {"color": look(scores, method)["color"], "alpha": min(0.15, 0.6 / bands), "linewidth": 0}


def require_one(cells: Sequence[Cell], *fields: str) -> None:
    """Raise unless the cells agree in each of these fields."""
    for field in fields:
        if len(present := {getattr(cell, field) for cell in cells}) != 1:
            raise ValueError(f"Give {field}, one of: {', '.join(map(str, sorted(present)))}.")


def title(cells: Sequence[Cell]) -> str:
    """The problems and dimensions."""
    problems = list(dict.fromkeys(cell.problem for cell in cells))
    dims = sorted({cell.dim for cell in cells})
    what = problems[0] if len(problems) == 1 else count(len(problems), "problem")
    if len(dims) > _MOST_DIMS_LISTED:
        return f"{what}, d = {dims[0]} to {dims[-1]}"
    return f"{what}, d = {', '.join(map(str, dims))}"


def conditions(cells: Sequence[Cell], seeds: Iterable[int], band: str) -> str:
    """The noise, the number of seeds and the band's meaning, for the line under a title."""
    return f"{spell_noises(cell.noise for cell in cells)} · {count_range(seeds, 'seed')} · {band}"
