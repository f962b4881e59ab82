"""Tables as CSV for programs, and as short text for people."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from randjax.experiments.analysis.scores import Scores
from randjax.experiments.grid.cells import NO_NOISE
from randjax.storage.files import atomic_write

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
NOTHING = "–"


def write_csv(folder: Path, tables: Mapping[str, pd.DataFrame]) -> list[Path]:
    """Write each table under its name. Text that a spreadsheet would run gets an apostrophe."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        text = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(column): text[column].map(_as_text) for column in text})
        with atomic_write(folder / f"{name}.csv") as file:
            safe.to_csv(file, index=False)
    return [folder / f"{name}.csv" for name in tables]


def _as_text(item: Any) -> Any:
    return f"'{item}" if isinstance(item, str) and item.startswith(_FORMULA_STARTS) else item


def number(value: float, digits: int = 3) -> str:
    """A few significant digits, with a short exponent where one is needed."""
    if math.isnan(value):
        return NOTHING
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if 10 ** (digits - 1) <= abs(value) < 1e6:
        return f"{value:,.0f}"
    if value == 0 or 1e-3 <= abs(value) < 1e6:
        return f"{value:#.{digits}g}".rstrip(".") if value else "0"
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    return f"{mantissa}e{int(power)}"


def score(value: float, measure: str) -> str:
    """Values may differ only far from their leading digit, so they get more digits."""
    return number(value, 5 if measure == "value" else 3)


def fixed(value: float) -> str:
    """Two decimals."""
    return f"{round(value, 2) + 0:.2f}" if math.isfinite(value) else number(value)


def percent(share: float) -> str:
    """A share that shows as 0% or 100% only if it is."""
    if math.isnan(share):
        return NOTHING
    return "<1%" if 1e-12 < share < 0.01 else ">99%" if 0.99 < share < 1 - 1e-12 else f"{share:.0%}"


def count(amount: int, noun: str) -> str:
    """A number of things."""
    return f"{amount:,} {noun}{'' if amount == 1 else 's'}"


def count_range(amounts: Iterable[int], noun: str) -> str:
    """A number of things, or its least and its most."""
    least, *others = sorted(set(amounts))
    return f"{least:,} to {count(others[-1], noun)}" if others else count(least, noun)


def spell_noises(labels: Iterable[str]) -> str:
    """The one added noise, or how many there are."""
    first, *others = dict.fromkeys(labels)
    if others:
        return f"{1 + len(others)} noise levels"
    return "no added noise" if first == NO_NOISE else f"noise {first}"


def spell_experiment(scores: Scores) -> str:
    """What was run, in a sentence, and how much of it failed."""
    dims = ", ".join(map(str, sorted({case.dim for case in scores.cases})))
    noise = spell_noises(scores.noises)
    if len(scores.noises) > 1:
        noise += f" ({', '.join(scores.noises)})"
    failed = sum(int(runs.failed.sum()) for runs in scores.cells.values())
    return (
        f"{count(len(scores.methods), 'method')} on {count(len(scores.problems), 'problem')} at "
        f"d = {dims}, with {noise}: {count_range(map(len, scores.cells.values()), 'seed')} of "
        f"{count(scores.budget.base, 'evaluation')}{' a dimension' * scores.budget.per_dim}. "
        + (f"{count(failed, 'run')} failed." if failed else "No run failed.")
    )
