"""Whole figures: panels of plots under one legend."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib.figure import Figure

from randjax.experiments.analysis.analysis import Analysis
from randjax.experiments.presentation import charts, style

_PANEL_INCHES = (3.6, 2.9)
_INCHES_PER_LETTER = 0.07
_MOST_COLUMNS = 4
_DOTS_PER_INCH = 200
_MOST_PIXELS = 12e6


def convergence_grid(
    results: Analysis, new_figure: Callable[..., Figure] = Figure, **options: Any
) -> Figure:
    """A row of convergence plots for each problem, if they all have the same few dimensions."""
    chosen = options.get("methods"), options.pop("problem", None), options.pop("dim", None)
    cells = results._scores.select(*chosen)
    cases = list(dict.fromkeys((cell.problem, cell.dim) for cell in cells))
    problems, dims = (set(values) for values in zip(*cases, strict=True))
    is_table = len(cases) == len(problems) * len(dims) and 1 < len(dims) <= _MOST_COLUMNS + 2
    drawers = []
    for problem, dim in cases:
        methods = [cell.method for cell in cells if cell[1:] == (problem, dim)]
        options.update(problem=problem, dim=dim, methods=methods)
        drawers.append(functools.partial(charts.convergence, results, **options))
    return panels(drawers, len(dims) if is_table else None, new_figure)


def panels(
    drawers: Sequence[Callable[..., Any]],
    columns: int | None = None,
    new_figure: Callable[..., Figure] = Figure,
) -> Figure:
    """A figure with a panel for each function, which is called with `ax=`."""
    columns = columns or math.ceil(len(drawers) / math.ceil(len(drawers) / _MOST_COLUMNS))
    rows = math.ceil(len(drawers) / columns)
    figure = new_figure(layout="constrained")
    figure.get_layout_engine().set(wspace=0.05, hspace=0.06)  # type: ignore[call-arg, union-attr]
    handles: dict[str, Any] = {}
    for place, draw in enumerate(drawers, 1):
        ax = draw(ax=figure.add_subplot(rows, columns, place))
        handles |= {line.get_label(): line for line in style.labelled_lines(ax)}
        if legend := ax.get_legend():
            legend.remove()

    zoom = 1.3 if len(drawers) == 1 else 1
    entry = 0.65 + _INCHES_PER_LETTER * max(map(len, handles), default=0)
    width = max(zoom * columns * _PANEL_INCHES[0], entry)
    lines = math.ceil(len(handles) / (width // entry)) or 1
    figure.set_size_inches(width, zoom * rows * _PANEL_INCHES[1] + 0.1 + 0.2 * lines)
    across = math.ceil(len(handles) / lines)
    style.add_legend(figure, list(handles.values()), loc="outside lower center", ncols=across)
    return figure


def save(figure: Figure, file: BinaryIO, kind: str) -> None:
    """Write a figure as "png" or "svg". An SVG keeps its text, so a browser picks the fonts."""
    dpi = min(_DOTS_PER_INCH, math.sqrt(_MOST_PIXELS / figure.get_size_inches().prod()))
    with mpl.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format=kind, dpi=dpi)
