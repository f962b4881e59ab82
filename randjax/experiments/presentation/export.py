"""Tables as CSV for programs, and as short text for people."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from randjax.experiments.storage.folder import writing

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
NOTHING = "–"


def write_csv(folder: Path, tables: Mapping[str, pd.DataFrame]) -> list[Path]:
    """Write each table under its name. Text that a spreadsheet would run gets an apostrophe."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        text = table.select_dtypes(exclude=["number", "bool"])
        safe = table.assign(**{str(column): text[column].map(_as_text) for column in text})
        with writing(folder / f"{name}.csv") as file:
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
