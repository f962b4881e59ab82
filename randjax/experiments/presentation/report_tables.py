"""The report's tables about single cases."""

import functools
import json
import math
from collections.abc import Callable, Iterator
from typing import Any

from randjax.experiments.analysis import tables
from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.scores import Target
from randjax.experiments.grid.cells import Case
from randjax.experiments.presentation.document import Entry, Table, estimate
from randjax.experiments.presentation.export import number, percent, score

# With more methods than this, the default pairs each with the first rather than with every other.
_MOST_METHODS_IN_ALL_PAIRS = 4
_SIGNIFICANCE = 0.05


def summary(results: Analysis, target: Target) -> Table:
    """The final scores in each case."""
    table: Any = tables.summary(scores_of(results), target, None, confidence=0.95)
    table["lowest"] = table.groupby(list(Case._fields))["median"].transform("min")
    several, any_failed = len(scores_of(results).methods) > 1, bool(table["failed"].any())

    def heading(row: Any) -> str:
        return f"{_case(row)}: {row.measure}" + f", target {row.target:g}" * math.isfinite(
            row.target
        )

    def entries(row: Any) -> list[Entry]:
        spell = functools.partial(score, measure=row.measure)
        return [
            Entry(row.method, bold=several and row.median == row.lowest < math.inf),
            estimate(row, "median", spell),
            Entry(spell(row.q25)),
            Entry(spell(row.q75)),
            estimate(row, "final_rate", percent),
            estimate(row, "success_rate", percent),
            estimate(row, "ert", number),
            *[Entry(f"{row.failed:,}", alarm=row.failed > 0)] * any_failed,
        ]

    header = ["method", "median", "q25", "q75", "at end", "ever", "ERT", *["failed"] * any_failed]
    caption = (
        "Final scores, without the added noise. At end: the share of runs that end at the target. "
        "Ever: the share that touched it at some count. ERT: the expected evaluations to touch it."
    )
    return Table("summary", header, _grouped(table, entries, heading), caption)


def failures(results: Analysis) -> Iterator[Table]:
    """The count of failed runs for each cell and reason, if there are any."""

    def entries(row: Any) -> list[Entry]:
        return [Entry(str(item)) for item in (row.method, row.failed, row.first_seed, row.reason)]

    if groups := _grouped(results.failures, entries):
        header = ["method", "failed", "first seed", "reason"]
        caption = "A failed run counts as worse than any other."
        yield Table("failures", header, groups, caption, words=(0, 3))


def paired(results: Analysis, baseline: str | None) -> Iterator[Table]:
    """Each pair of methods in each case."""
    methods = scores_of(results).methods
    if baseline is None and len(methods) > _MOST_METHODS_IN_ALL_PAIRS:
        baseline = methods[0]

    def entries(row: Any) -> list[Entry]:
        return [
            *(Entry(str(i)) for i in (row.method, row.baseline, row.wins, row.ties, row.losses)),
            estimate(row, "difference", number),
            estimate(row, "ratio", number),
            Entry(number(row.p_holm, 2), bold=row.p_holm < _SIGNIFICANCE),
        ]

    if groups := _grouped(results.paired(baseline=baseline), entries):
        header = ["method", "baseline", "wins", "ties", "losses", "difference", "ratio", "p"]
        caption = (
            "Final scores, seed by seed, on the same instances and starts. The method wins where "
            "its score is lower than the baseline's. Differences and ratios are medians. p is "
            "from the sign test, with Holm's adjustment for the whole table; bold is below 0.05."
        )
        yield Table("paired", header, groups, caption, words=(0, 1))


def timings(results: Analysis) -> Iterator[Table]:
    """Each method's time, over the cells that have one."""
    rows = []
    for method, own in results.timings.dropna().groupby("method", sort=False):
        seconds, evaluations = own["run_seconds"].sum(), max(own["evaluations"].sum(), 1)
        figures = own["compile_seconds"].max(), seconds, 1e6 * seconds / evaluations
        rows.append([Entry(str(method)), *(Entry(number(figure)) for figure in figures)])
    if rows:
        header = ["method", "longest compile, s", "all runs, s", "an evaluation, µs"]
        caption = (
            "Wall-clock time, with the objective and the scoring. Compiled seeds run side by "
            "side and share their time; a black box or an outside solver runs one seed at a time."
        )
        yield Table("timings", header, {"": rows}, caption)


def settings(results: Analysis) -> Table:
    """What the manifest records."""
    manifest, scores = results.manifest, scores_of(results)
    shared = {name: value for name, value in manifest["settings"].items() if name != "evaluations"}
    parts = {"experiment": shared}
    for label in scores.methods:
        revisions = manifest["revisions"][label]
        parts[f"method {label}"] = manifest["methods"][label] | {"revisions": revisions}
    for problem, dim, _ in scores.cases:
        if scores.registered.get(problem) != problem:
            parts[f"problem {problem}, d={dim}"] = manifest["problems"][problem][str(dim)]
    parts |= {f"session {i}": session for i, session in enumerate(manifest["sessions"], 1)}
    rows = [[Entry(name), Entry(_spell_out(part))] for name, part in parts.items()]
    return Table("settings", ["part", "settings"], {"": rows}, "From the manifest.", words=(0, 1))


def _spell_out(part: dict[str, Any]) -> str:
    def spell(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return " · ".join(f"{name}: {spell(value)}" for name, value in part.items())


def _case(row: Any) -> str:
    return str(Case(row.problem, row.dim, row.noise))


def _grouped(
    table: Any, entries: Callable[[Any], list[Entry]], heading: Callable[[Any], str] = _case
) -> dict[str, list[list[Entry]]]:
    groups: dict[str, list[list[Entry]]] = {}
    for row in table.itertuples():
        groups.setdefault(heading(row), []).append(entries(row))
    return groups
