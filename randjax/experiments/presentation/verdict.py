"""Which method is best, in words and in tables."""

import math
from collections.abc import Iterator
from typing import Any

from randjax.experiments.analysis.analysis import Analysis, scores_of
from randjax.experiments.analysis.pool import shared_seeds
from randjax.experiments.presentation.document import Entry, Table, estimate
from randjax.experiments.presentation.export import NOTHING, count, fixed, percent

_MOST_GROUPS = 6
_MOST_RIVALS = 8


def verdict(results: Analysis) -> list[str | Table]:
    """A sentence, the ranking, and the ranking under each noise and in each dimension."""
    scores = scores_of(results)
    if len(scores.methods) < 2:
        return []
    shared = list(shared_seeds(scores, list(scores.cells)))
    if not shared:
        return ["There is no verdict, since no problem was run by all the methods."]
    table = results.ranking()
    sentences, parts = [_headline(table)], []
    order: dict[str, Any] = {"noise": scores.noises.index, "dim": int}
    for field, prefix in {"noise": "noise ", "dim": "d = "}.items():
        values: list[Any] = sorted({getattr(case, field) for case in shared}, key=order[field])
        if 1 < len(values) <= _MOST_GROUPS:
            by_value = {v: results.ranking(**{field: v}) for v in values}
            parts.append(_breakdown(field, table, by_value))
            sentences += [
                f"With {prefix}{value}, {own.method[0]} clearly ranks first."
                for value, own in by_value.items()
                if own.method[0] != table.method[0] and own.beats_next_low[0] > 0.5
            ]
    if left_out := len(scores.cases) - len(shared):
        sentences.append(f"Left out: {count(left_out, 'case')} that only some methods ran.")
    return [" ".join(sentences), _ranking(table), *parts]


def _headline(table: Any) -> str:
    best, runner_up = next(table.itertuples()), table.method[1]
    first = f"{best.method} ranks first of {len(table)} methods"
    beats = f"beats {runner_up} in {percent(best.beats_next)} of {count(best.runs, 'paired run')}"
    if math.isnan(best.beats_next_low):
        return f"{first}, and {beats}. One seed cannot show that this is more than luck."
    interval = f"95% interval: {percent(best.beats_next_low)} to {percent(best.beats_next_high)}"
    if best.beats_next_low > 0.5:
        return f"{first}. It {beats} ({interval})."
    return f"No clear winner: {first}, but {beats} ({interval})."


def _ranking(table: Any) -> Table:
    rows = [
        [
            Entry(row.method, bold=row.Index == 0),
            estimate(row, "mean_rank", fixed),
            estimate(row, "score", fixed),
            estimate(row, "beats_next", percent),
        ]
        for row in table.itertuples()
    ]
    caption = (
        "Final answers, ranked seed by seed. The score runs from 0, the start, to 1, solved, on a "
        "log scale, and is the mean of the middle half of all runs. Intervals are 95%, from a "
        "stratified bootstrap."
    )
    return Table("ranking", ["method", "mean rank", "score", "beats the next"], {"": rows}, caption)


def _breakdown(field: str, overall: Any, by_value: dict[Any, Any]) -> Table:
    rows = {method: [Entry(method)] for method in overall.method}
    for own in by_value.values():
        for row in own.itertuples():
            entry = estimate(row, "mean_rank", fixed)._replace(bold=row.Index == 0)
            rows[row.method].append(entry)
    header = ["method", *(f"d = {value}" if field == "dim" else value for value in by_value)]
    caption = f"Mean rank {'in each dimension' if field == 'dim' else 'under each added noise'}."
    return Table(f"ranking_by_{field}", header, {"": list(rows.values())}, caption)


def head_to_head(results: Analysis) -> Iterator[Table]:
    """Each method against each of the best few, if there are more than two."""
    order = list(results.ranking().method)
    if len(order) > 2:
        chances: dict[Any, Entry] = {
            (row.method, row.rival): estimate(row, "probability", percent)
            for row in results.head_to_head().itertuples()
        }
        rivals = order[:_MOST_RIVALS]
        rows = [[Entry(m), *(chances.get((m, r), Entry(NOTHING)) for r in rivals)] for m in order]
        caption = (
            "The probability that the row's method ends better than the column's, on the same "
            "instance. A tie counts half."
        )
        yield Table("head_to_head", ["method", *rivals], {"": rows}, caption)
