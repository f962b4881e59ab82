"""The parts of a report, before they become HTML, LaTeX or terminal output."""

import dataclasses
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Entry(NamedTuple):
    """One place in a table. It is plain text, whatever it holds."""

    text: str
    interval: str = ""
    bold: bool = False
    alarm: bool = False


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of entries, in groups under headings. A group's heading may be empty.

    Attributes:
        name: The stem of its file.
        words: The columns that hold words, not numbers.
    """

    name: str
    header: list[str]
    groups: dict[str, list[list[Entry]]]
    caption: str
    words: tuple[int, ...] = (0,)

    @property
    def length(self) -> int:
        return sum(len(rows) + bool(heading) for heading, rows in self.groups.items())


class Chart(NamedTuple):
    """A figure, with the stem of its file."""

    name: str
    figure: "Figure"
    caption: str


class Document(NamedTuple):
    """What was run, in one sentence, and titled sections of paragraphs, tables and charts."""

    lead: str
    sections: dict[str, list[str | Table | Chart]]


def estimate(row: Any, name: str, spell: Callable[[float], str]) -> Entry:
    """A row's column `name`, with its interval."""
    value, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    return Entry(spell(value), "" if math.isnan(low) else f"{spell(low)} to {spell(high)}")
