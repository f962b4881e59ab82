"""How plots look: a steady style for each method, and labels that stay text."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties

# Okabe and Ito's colours, which colour-blind readers can tell apart; markers help in print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX<>*"
_DASHES = ("-", "--", "-.", ":")
_POINTS_PER_LINE = 10
_LEAST_PLAIN_RATIO = 100


def line_style(index: int) -> dict[str, Any]:
    """The look of the experiment's method number `index`."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index // len(_COLOURS) % len(_DASHES)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "markersize": 4,
        "linewidth": 1.5,
    }


def spaced_markers(index: int) -> dict[str, Any]:
    """A few markers along a curve, staggered between methods."""
    return {"markevery": (0.03 + 0.045 * (index % 5), 0.22)}


def literal(text: str) -> dict[str, Any]:
    """Text properties under which `text` is drawn as written, whatever its script."""
    properties: dict[str, Any] = {"parse_math": False, "usetex": False}
    if not text.isascii():
        properties["fontfamily"] = fonts_for(text)[0]
    return properties


def fonts_for(text: str) -> tuple[list[str], set[str]]:
    """The font families that draw `text`, the user's first, and the characters that none has."""
    own = mpl.rcParams["font.family"]
    families, missing = list(own), {letter for letter in text if letter.isprintable()}
    for family in [*own, *_installed_fonts()]:
        if not missing:
            break
        font = font_manager.get_font(font_manager.findfont(FontProperties(family=[family])))
        if drawn := {letter for letter in missing if font.get_char_index(ord(letter))}:
            families.append(family)
            missing -= drawn
    return list(dict.fromkeys(families)), missing


def _installed_fonts() -> list[str]:
    """The families with a regular weight, less Last Resort, which draws any character as a box."""
    regular = (it for it in font_manager.fontManager.ttflist if it.weight in (400, 500, "normal"))
    return sorted({font.name for font in regular if "Last Resort" not in font.name})


def add_legend(owner: Any, handles: Sequence[Any], **options: Any) -> None:
    """A legend on axes or a figure. It keeps labels that start with an underscore."""
    if not handles:
        return
    legend = owner.legend(handles, ["x"] * len(handles), frameon=False, fontsize="small", **options)
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set(text=handle.get_label(), **literal(handle.get_label()))


def labelled_lines(ax: Axes) -> list[Any]:
    """The lines that belong in a legend."""
    return [line for line in ax.lines if not str(line.get_label()).startswith("_child")]


def finish(
    ax: Axes,
    title: str,
    note: str,
    xlabel: str,
    ylabel: str,
    *,
    remark: str = "",
    is_map: bool = False,
) -> Axes:
    """Title, labels, grid and legend. The note stands under the title, then a remark in red."""
    lines = [(text, colour) for text, colour in [(remark, "#B00020"), (note, "0.35")] if text]
    ax.set_title(title, fontsize="medium", pad=5 + _POINTS_PER_LINE * len(lines), **literal(title))
    ax.set_xlabel(xlabel)
    ax.set_ylabel(ylabel, **{} if is_map else literal(ylabel))
    for height, (text, colour) in enumerate(lines):
        place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points"}
        look: dict[str, Any] = {
            "ha": "center",
            "va": "bottom",
            "fontsize": "x-small",
            "color": colour,
        }
        offset = (0, 3 + _POINTS_PER_LINE * height)
        ax.annotate(text, (0.5, 1), offset, **place | look | literal(text))
    if is_map:  # It has no empty corner.
        add_legend(ax, labelled_lines(ax), loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2)
        return ax
    for axis, limits in [(ax.xaxis, ax.get_xlim()), (ax.yaxis, ax.get_ylim())]:
        _mark_decades(axis, *sorted(limits))
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    add_legend(ax, labelled_lines(ax))
    return ax


def _mark_decades(axis: Axis, low: float, high: float) -> None:
    """Give a long log axis plain labels and no minor ticks, which halves the time to draw it."""
    is_default = isinstance(axis.get_major_formatter(), ticker.LogFormatter)
    if is_default and high >= _LEAST_PLAIN_RATIO * low:
        axis.set_minor_locator(ticker.NullLocator())
        axis.set_major_formatter(ticker.FuncFormatter(_spell_tick))


def _spell_tick(value: float, position: int | None = None) -> str:
    mantissa, _, power = f"{value:e}".partition("e")
    plain = f"{value:g}" if -2 <= int(power) <= 3 else f"{float(mantissa):g}e{int(power)}"
    return plain.replace("-", "−")
