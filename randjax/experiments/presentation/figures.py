"""Whole figures: panels of plots under one legend."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, BinaryIO

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.text import Text

from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.pool import shared_seeds
from randjax.experiments.grid.cells import Case, Cell
from randjax.experiments.presentation import charts, pooled_charts, style

_PANEL_INCHES = (3.6, 3.0)
_INCHES_PER_LETTER = 0.07
_MOST_COLUMNS = 4
_MOST_CASES = 24
_DOTS_PER_INCH = 200
_MOST_PIXELS = 12e6


def convergence_grid(
    results: Analysis, new_figure: Callable[..., Figure] = Figure, **options: Any
) -> Figure:
    """A convergence plot for each case."""
    chosen = [options.pop(name, None) for name in ("methods", "problem", "dim", "noise")]
    cells = scores_of(results).select(*chosen)
    drawers = for_each_case(charts.convergence, results, cells, **options)
    return panels(drawers, natural_columns(cells), new_figure)


def overview(results: Analysis) -> Figure:
    """A folder's picture: each case, or for a whole suite a data profile under each noise."""
    scores = scores_of(results)
    cells = list(scores.cells)
    if len(scores.cases) > _MOST_CASES and (shared := shared_seeds(scores, cells)):
        draw = functools.partial(pooled_charts.data_profile, results)
        noises = dict.fromkeys(case.noise for case in shared)
        return panels([functools.partial(draw, noise=noise) for noise in noises])
    return convergence_grid(results)


def for_each_case(
    draw: Callable[..., Any], results: Analysis, cells: list[Cell], **options: Any
) -> list[Callable[..., Any]]:
    """`draw`, bound to each case of `cells` and the methods that it has there."""
    methods: dict[Case, list[str]] = {}
    for cell in cells:
        methods.setdefault(cell.case, []).append(cell.method)
    return [
        functools.partial(draw, results, **case._asdict(), methods=labels, **options)
        for case, labels in methods.items()
    ]


def natural_columns(cells: list[Cell]) -> int | None:
    """A column for each noise, or else each dimension, if the cases make such a table."""
    cases = {cell.case for cell in cells}
    for field in ("noise", "dim"):
        values = {getattr(case, field) for case in cases}
        rows = {tuple(v for k, v in case._asdict().items() if k != field) for case in cases}
        if 1 < len(values) <= _MOST_COLUMNS + 2 and len(cases) == len(rows) * len(values):
            return len(values)
    return None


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
    """Write a figure as "png", "svg" or "pdf". The last two keep their text as text."""
    if kind != "svg":  # An SVG is drawn with the reader's fonts.
        _warn_of_boxes(figure)
    dpi = min(_DOTS_PER_INCH, math.sqrt(_MOST_PIXELS / figure.get_size_inches().prod()))
    with mpl.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(file, format=kind, dpi=dpi)
    figure.set_layout_engine("none")  # Laying it out is most of the cost of saving it again.


def _warn_of_boxes(figure: Figure) -> None:
    """One warning for the figure, where Matplotlib would give one for each character."""
    _, missing = style.fonts_for("".join(text.get_text() for text in figure.findobj(Text)))
    if missing:
        warnings.warn(
            f"No font that Matplotlib knows has {''.join(sorted(missing))!r}, so the figure shows "
            "boxes there. Install one, such as a Noto font, and delete the font list in "
            f"{mpl.get_cachedir()}. The HTML report uses the browser's fonts.",
            RuntimeWarning,
            stacklevel=2,
        )
