"""The stored results: a CSV file for each part of the benchmark and each method."""

import csv
from pathlib import Path
from urllib.parse import quote, unquote

# From the name of a run to its numbers, and from a method's label to those.
Rows = dict[str, tuple[float, ...]]
Results = dict[str, Rows]
_FOLDER = Path(__file__).parent / "results"


def load(part: str) -> Results:
    """Every method's stored runs."""
    results = {}
    for path in sorted((_FOLDER / part).glob("*.csv")):
        rows = csv.reader(path.read_text().splitlines())
        results[unquote(path.stem)] = {name: tuple(map(float, rest)) for name, *rest in rows}
    return results


def save(part: str, label: str, rows: Rows) -> None:
    """Store a method's runs, in place of any of the same names."""
    merged = load(part).get(label, {}) | rows
    lines = [",".join([name, *(f"{number:.5g}" for number in merged[name])]) for name in merged]
    (_FOLDER / part).mkdir(parents=True, exist_ok=True)
    (_FOLDER / part / f"{quote(label, safe='=,')}.csv").write_text("\n".join(lines) + "\n")
