"""The quality benchmark's results: one JSON line a run, and the tables made from them."""

import json
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from quality_cases import NOISES, Case, Key, Point, functions_with, score

Row = dict[str, Any]
Scores = Float[np.ndarray, "functions instances"]


def make_row(
    solver: str, case: Case, answer: Point, *, credit_lowest: bool = False, error: str | None = None
) -> Row:
    """Score a finished run on its answer or, if credited and better, the lowest point it saw."""
    regrets = case.regret(np.stack([answer, case.lowest_point]))
    own, lowest = np.where(np.isnan(regrets), np.inf, regrets).tolist()
    return {
        "solver": solver,
        **case.key._asdict(),
        "score": score(min(own, lowest) if credit_lowest else own),
        "answer_regret": own,
        "lowest_regret": lowest,
        "evaluations": case.evaluations,
        "error": error,
    }


def append(path: Path, row: Row) -> None:
    """Add a row in a single write, so that several processes can share the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab", buffering=0) as file:
        file.write(json.dumps(row).encode() + b"\n")


def load(path: Path) -> dict[tuple[str, Key], Row]:
    """The rows by solver and case. Of two rows for one run, the later counts."""
    lines = path.read_text().splitlines() if path.exists() else []
    rows = map(json.loads, lines)
    return {(row["solver"], Key(*(row[field] for field in Key._fields))): row for row in rows}


def interval(scores: Scores, resamples: int = 4000) -> tuple[float, float]:
    """A 95% bootstrap interval of the mean, resampling instances within each function.

    Drawing n - 1 of n instances undoes the bootstrap's too small variance at small n.
    """
    functions, instances = scores.shape
    picks = np.random.default_rng(0).integers(instances, size=(resamples, functions, instances - 1))
    means = scores[np.arange(functions)[:, None], picks].mean(axis=(1, 2))
    low, high = np.quantile(means, [0.025, 0.975])
    return float(low), float(high)


def table(
    rows: dict[tuple[str, Key], Row], suite: str, dim: int, instances: Collection[int]
) -> str:
    """A Markdown table of mean scores, or "" if there is nothing to show.

    A solver's line rests on those of `instances` for which it has finished every case.
    """
    runs: dict[str, dict[Key, Row]] = defaultdict(dict)
    for (solver, key), row in rows.items():
        if (key.suite, key.dim) == (suite, dim) and key.instance in instances:
            runs[solver][key] = row
    noises = [
        noise
        for noise in NOISES[suite]
        if any(key.noise == noise for done in runs.values() for key in done)
    ]

    def keys(noise: str, instance: int) -> list[Key]:
        return [Key(suite, f, dim, instance, noise) for f in functions_with(suite, noise)]

    lines, notes = [], []
    for solver, done in sorted(runs.items()):
        whole = [i for i in instances if all(key in done for n in noises for key in keys(n, i))]
        if not whole:
            continue
        columns = [
            np.array([[done[key]["score"] for key in keys(noise, i)] for i in whole]).T
            for noise in noises
        ]
        lines.append(_line([solver, *map(_cell, [*columns, np.vstack(columns)]), str(len(whole))]))
        if failed := sum(bool(row["error"]) for key, row in done.items() if key.instance in whole):
            notes.append(f"\n{solver} broke down in {failed} runs, scored on what it had found.")
    if not lines:
        return ""
    header = [f"{suite}, d={dim}", *noises, "all", "instances"]
    return "\n".join([_line(header), _line(["---"] * len(header)), *lines, *notes])


def losses(
    rows: dict[tuple[str, Key], Row],
    suite: str,
    dim: int,
    instances: Collection[int],
    peers: Collection[str],
    margin: float = 0.1,
) -> str:
    """A Markdown table of the functions on which a peer's mean score is `margin` above auto's.

    A peer counts only if it has run all those of `instances` that auto has.
    """

    def mean(solver: str, keys: list[Key]) -> float:
        if not keys or any((solver, key) not in rows for key in keys):
            return 0.0
        return float(np.mean([rows[solver, key]["score"] for key in keys]))

    lines = []
    for noise in NOISES[suite]:
        found = []
        for function in functions_with(suite, noise):
            keys = [Key(suite, function, dim, instance, noise) for instance in instances]
            keys = [key for key in keys if ("auto", key) in rows]
            ours = mean("auto", keys)
            theirs, peer = max((mean(peer, keys), peer) for peer in peers)
            if theirs >= ours + margin:
                found.append(f"f{function} {ours:.2f} / {theirs:.2f} {peer}")
        if found:
            lines.append(_line([noise, "; ".join(found)]))
    header = [_line([f"{suite}, d={dim}", "function, auto / best peer"]), _line(["---"] * 2)]
    return "\n".join(header + lines) if lines else ""


def _cell(scores: Scores) -> str:
    if scores.shape[1] == 1:
        return f"{scores.mean():.3f}"
    low, high = interval(scores)
    return f"{scores.mean():.3f} ({low:.3f}-{high:.3f})"


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
