"""Tables for the terminal. Labels are never read as markup."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from randjax import registry
from randjax.core.names import unknown_name

if TYPE_CHECKING:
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


def summary(results: "Results", target: float | None) -> None:
    """The final scores, in a section for each problem and dimension."""
    from randjax.experiments.presentation.export import fixed, number, percent, score

    console = _console()
    rows: list[Any] = list(results.summary(target=target).itertuples())
    sections = [list(group) for _, group in itertools.groupby(rows, lambda r: (r.problem, r.dim))]
    measures = "/".join(dict.fromkeys(row.measure for row in rows))
    names = ["method", "median", "q25", "q75", "success", "ERT", "exponent"]
    any_failed = any(row.failed for row in rows)
    table = _table([*names, *["failed"] * any_failed], left={"method"})
    for section in sections:
        table.add_row(f"{section[0].problem}, d={section[0].dim}", style="cyan")
        best = min(row.median for row in section)
        for row in section:
            table.add_row(
                _fitted(row.method, console.width - _NUMBERS_WIDTH),
                score(row.median, row.measure),
                score(row.q25, row.measure),
                score(row.q75, row.measure),
                percent(row.success_rate),
                number(row.ert),
                fixed(row.exponent),
                *[str(row.failed)] * any_failed,
                style="bold" if row.median == best and len(section) > 1 else None,
            )
    console.print(table)
    counts = sorted({row.runs for row in rows})
    caption = (
        f"Final {measures} over {' to '.join(f'{n:,}' for n in sorted({counts[0], counts[-1]}))} "
        f"seeds, after {results.manifest['settings']['budget']:,} evaluations."
    )
    for goal in {row.target for row in rows if not math.isnan(row.target)}:
        caption += f"\nSuccess: reached {goal:g}. ERT: expected evaluations to reach it."
    console.print(caption)


def _fitted(label: str, width: int) -> str:
    """An indented label, with a line for each option if it is too long."""
    return "  " + (label if len(label) <= width else re.sub(r"([:,])(?=\w+=)", r"\1\n    ", label))


def listing(kind: str | None) -> None:
    """What is installed: everything, or one kind."""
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
