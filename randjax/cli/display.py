"""Tables for the terminal. Labels are never read as markup."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from randjax import registry
from randjax.checks.names import unknown_name

if TYPE_CHECKING:
    from randjax.experiments.presentation import document
    from randjax.experiments.results import Results

_KINDS = {
    "methods": ("method", "traits"),
    "solvers": ("solver", "options"),
    "problems": ("problem", "traits"),
    "suites": ("suite", "size"),
    "noise": ("noise", "parameters"),
    "estimators": ("estimator", "options"),
}
_PIPED_WIDTH = 240
_NUMBERS_WIDTH = 58
_LISTING_WIDTH = 160
_MOST_CASES_ON_SCREEN = 12


def summary(results: "Results", target: float | None) -> None:
    """What was run, the verdict, and the final scores in each case."""
    from randjax.experiments.analysis.analysis import scores_of
    from randjax.experiments.presentation import export, report_tables, verdict

    console = _console()
    blocks = verdict.verdict(results)
    for block in blocks:
        if isinstance(block, str):
            console.print(block, style="bold", end="\n\n")
        else:
            _print_table(console, block, intervals=block.name == "ranking")
    console.print(export.spell_experiment(scores_of(results)), end="\n\n")
    cases = len(scores_of(results).cases)
    if console.is_terminal and blocks[1:] and cases > _MOST_CASES_ON_SCREEN:
        # They would push the verdict off the screen.
        console.print(f"The {cases} cases are in the report, and in this output if it is piped.")
    else:
        _print_table(console, report_tables.summary(results, target), intervals=False)


def _print_table(console: Console, shown: "document.Table", *, intervals: bool) -> None:
    """A table for each group, with common widths, so that a heading has the whole line."""

    def spell(entry: "document.Entry") -> Text:
        interval = f" ({entry.interval})" if intervals and entry.interval else ""
        return Text(entry.text + interval, "bold" if entry.bold else "")

    def fit(label: "document.Entry") -> "document.Entry":
        return label._replace(text=_fitted(label.text, console.width - _NUMBERS_WIDTH))

    groups = {
        heading: [[spell(fit(label)), *map(spell, entries)] for label, *entries in rows]
        for heading, rows in shown.groups.items()
    }
    columns = zip(map(Text, shown.header), *itertools.chain(*groups.values()), strict=True)
    widths = [max(line.cell_len for text in column for line in text.split()) for column in columns]
    for place, (heading, rows) in enumerate([("", []), *groups.items()]):
        table = _table(shown.header, left={shown.header[0]})
        table.show_header = place == 0
        for column, width in zip(table.columns, widths, strict=True):
            column.width = width
        for row in rows:
            table.add_row(*row)
        if heading:
            console.print(heading, style="cyan")
        console.print(table)
    console.print(shown.caption, style="dim", end="\n\n")


def _fitted(label: str, width: int) -> str:
    """An indented label, with a line for each option if it is too long."""
    return "  " + (label if len(label) <= width else re.sub(r"([:,])(?=\w+=)", r"\1\n    ", label))


def listing(kind: str | None) -> None:
    """What is installed: everything, or one kind."""
    kind = kind and kind.lower()
    kind = next((k for k, (name, _) in _KINDS.items() if kind in (name, f"{name}s")), kind)
    if kind is not None and kind not in _KINDS:
        raise ValueError(unknown_name("kind", kind, _KINDS))
    for name, details in _KINDS.values() if kind is None else [_KINDS[kind]]:
        rows = [
            (d.name, d.origin, ", ".join(d.traits), f"BROKEN: {d.error}" if d.error else d.summary)
            for d in registry.describe(name)
        ]
        if rows or kind is not None:
            _print_rows([name, "origin", details, "summary"], rows)


def _print_rows(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A line for each row. In a narrow terminal, its details go under its summary."""
    console = _console()
    is_narrow = console.width < _LISTING_WIDTH
    table = _table([header[0], header[-1]] if is_narrow else header, left=set(header))
    table.columns[0].no_wrap = True
    for name, *details, summary in rows:
        if is_narrow:
            small_print = "; ".join(filter(None, details))
            table.add_row(name, Text.assemble(summary, "\n", (small_print, "dim")))
        else:
            table.add_row(name, *details, summary)
    console.print(table)
    console.print()


def _console() -> Console:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _PIPED_WIDTH
    # A legacy encoding must not cost the user the table.
    if hasattr(console.file, "reconfigure"):
        console.file.reconfigure(errors="replace")
    return console


def _table(header: Sequence[str], left: set[str]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name in header:
        is_text = name in left
        justify = "left" if is_text else "right"
        table.add_column(name, justify=justify, no_wrap=not is_text, overflow="fold")  # type: ignore[arg-type]
    return table
