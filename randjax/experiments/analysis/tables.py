"""The pandas tables of an experiment."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from randjax.checks.names import unknown_name
from randjax.experiments.analysis import statistics
from randjax.experiments.analysis.scores import Scores, Target, check_confidence, choose
from randjax.experiments.analysis.statistics import UNKNOWN, Estimate
from randjax.experiments.grid.cells import FAILURES, MEASURES, STATUSES, TIMES, Case, Cell

_AVERAGES = ("median", "mean")
_PAIRED_COLUMNS = [
    *(*Case._fields, "method", "baseline", "measure", "runs", "wins", "ties", "losses"),
    *(f"{name}{end}" for name in ("difference", "ratio") for end in ("", "_low", "_high")),
    "p_value",
]


def tidy(scores: Scores, columns: slice) -> pd.DataFrame:
    """A row for each run and each count of evaluations in `columns`."""
    cells, all_runs = list(scores.cells), scores.cells.values()
    counts = [np.tile(scores.marks[c.dim][columns], len(runs)) for c, runs in scores.cells.items()]
    sizes, width = list(map(len, counts)), len(scores.marks[cells[0].dim][columns])

    def labels(field: str, known: list[str]) -> Any:
        codes = np.array([known.index(getattr(cell, field)) for cell in cells], np.int32)
        return pd.Categorical.from_codes(np.repeat(codes, sizes), pd.Index(known))

    def per_run(field: str) -> Any:
        return np.repeat(np.concatenate([getattr(runs, field) for runs in all_runs]), width)

    def quantity(name: str) -> Any:
        unknown = (np.broadcast_to(r.value.dtype.type(np.nan), r.value.shape) for r in all_runs)
        parts = (r.recorded.get(name, nan) for r, nan in zip(all_runs, unknown, strict=True))
        return np.concatenate([part[:, columns].ravel() for part in parts])

    return pd.DataFrame(
        {
            "method": labels("method", scores.methods),
            "problem": labels("problem", scores.problems),
            "dim": np.repeat([cell.dim for cell in cells], sizes),
            "seed": per_run("seed"),
            "evaluations": np.concatenate(counts),
            **{
                name: np.concatenate([getattr(runs, name)[:, columns].ravel() for runs in all_runs])
                for name in MEASURES
            },
            "spent": per_run("spent"),
            "status": pd.Categorical.from_codes(per_run("status"), pd.Index(STATUSES)),
            "noise": labels("noise", scores.noises),
            **{name: quantity(name) for name in scores.recorded},
        },
        copy=False,
    )


def final(scores: Scores) -> pd.DataFrame:
    """A row for each run, at its end."""
    table = tidy(scores, slice(-1, None))
    table["failed"] = np.concatenate([runs.failed for runs in scores.cells.values()])
    errors = [
        pd.Series(runs.seed).map(runs.errors).astype(object) for runs in scores.cells.values()
    ]
    table["error"] = np.concatenate(errors)
    return table


def failures(scores: Scores) -> pd.DataFrame:
    """A row for each cell and reason of failure."""
    rows = []
    for cell, runs in scores.cells.items():
        by_reason: dict[str, list[int]] = {}
        failed = runs.take(runs.failed)
        for seed, code in zip(failed.seed.tolist(), failed.status, strict=True):
            # A run that ended normally has failed if its answer cannot be scored.
            status = STATUSES[code] if code in FAILURES else None
            reason = runs.errors.get(seed) or status or "no finite score at the answer"
            by_reason.setdefault(reason, []).append(seed)
        rows += [(*cell, len(seeds), seeds[0], reason) for reason, seeds in by_reason.items()]
    return pd.DataFrame(rows, columns=[*Cell._fields, "failed", "first_seed", "reason"])


def timings(scores: Scores) -> pd.DataFrame:
    """A row for each cell, about those of its runs that were timed."""
    rows = []
    for cell, runs in scores.cells.items():
        timed = np.isfinite(runs.run_seconds)
        seconds = np.nan, np.nan
        if timed.any():
            seconds = (
                float(runs.compile_seconds[timed].max()),
                runs.run_seconds[timed].sum(dtype=float),
            )
        rows.append((*cell, timed.sum(), runs.spent[timed].sum(dtype=np.int64), *seconds))
    return pd.DataFrame(rows, columns=[*Cell._fields, "runs", "evaluations", *TIMES])


def summary(scores: Scores, target: Target, measure: str | None, confidence: float) -> pd.DataFrame:
    """A row for each cell, without its exponent."""
    check_confidence(confidence)
    rows = []
    for cell, runs in scores.cells.items():
        name = scores.measure(cell.problem, measure)
        goal = scores.target(cell.case, target, name)
        median = at_end = success = cost = UNKNOWN
        quartiles: Any = (np.nan, np.nan)
        if scores.defined(cell, name):
            last = scores.ranked(cell, name, -1)
            median = statistics.median_interval(last, confidence)
            quartiles = statistics.quantiles(last, [0.25, 0.75])
            if not np.isnan(goal):
                at_end = statistics.proportion(int(np.sum(last <= goal)), len(last), confidence)
                hits = scores.hits(cell, scores.ranked(cell, name), goal)
                success = statistics.proportion(int(hits[:, 1].sum()), len(hits), confidence)
                cost = statistics.bootstrap(hits, statistics.expected_running_time, confidence)
        rows.append(
            {
                **cell._asdict(),
                "runs": len(runs),
                "failed": int(runs.failed.sum()),
                "measure": name,
                **median.columns("median"),
                "q25": quartiles[0],
                "q75": quartiles[1],
                "target": goal,
                **at_end.columns("final_rate"),
                **success.columns("success_rate"),
                **cost.columns("ert"),
            }
        )
    return pd.DataFrame(rows)


def exponents(
    scores: Scores, measure: str | None, average: str, start: int | None, confidence: float
) -> pd.DataFrame:
    """The fitted convergence exponent of each cell."""
    check_confidence(confidence)
    if average not in _AVERAGES:
        raise ValueError(unknown_name("average", average, _AVERAGES))
    shortest = scores.marks[min(cell.dim for cell in scores.cells)]
    if start is not None and np.sum(shortest >= start) < 2:
        raise ValueError(
            f"start={start} leaves fewer than two counts to fit; the last are "
            f"{shortest[-2:].tolist()}. Lower it, or raise history."
        )
    rows = []
    for cell in scores.cells:
        name = scores.measure(cell.problem, measure)
        fitted = _exponent(scores, cell, name, average, start, confidence)
        rows.append({**cell._asdict(), "measure": name, **fitted})
    return pd.DataFrame(rows)


def _exponent(
    scores: Scores, cell: Cell, measure: str, average: str, start: int | None, confidence: float
) -> dict[str, Any]:
    if measure == "value":  # It has no zero to converge to.
        return UNKNOWN.columns("exponent") | {"bent": False}
    marks = scores.marks[cell.dim]
    window = marks >= (marks[-1] / 10 if start is None else start)
    fit = scores.ranked(cell, measure, window), marks[window], average, confidence
    return statistics.exponent(*fit).columns("exponent") | {"bent": statistics.is_bent(*fit)}


def paired(
    scores: Scores, baseline: str | None, measure: str | None, confidence: float
) -> pd.DataFrame:
    """A row for each pair of methods in each case."""
    check_confidence(confidence)
    if baseline is None:
        pairs = [(b, a) for a, b in itertools.combinations(scores.methods, 2)]
    else:
        choose("baseline", baseline, scores.methods)
        pairs = [(method, baseline) for method in scores.methods if method != baseline]
    rows = []
    for case, (method, other) in itertools.product(scores.cases, pairs):
        name = scores.measure(case.problem, measure)
        cells = Cell(method, *case), Cell(other, *case)
        if not all(cell in scores.cells and scores.defined(cell, name) for cell in cells):
            continue
        seeds = [scores.cells[cell].seed for cell in cells]
        shared, *places = np.intersect1d(seeds[0], seeds[1], True, return_indices=True)
        if len(shared):
            ours, theirs = (
                scores.ranked(c, name, -1)[p] for c, p in zip(cells, places, strict=True)
            )
            contest = _contest(ours.astype(float), theirs.astype(float), name, confidence)
            rows.append((*case, method, other, name, *contest))
    table = pd.DataFrame(rows, columns=_PAIRED_COLUMNS)
    table["p_holm"] = statistics.holm(table["p_value"].to_numpy(float))
    return table


def _contest(ours: Any, theirs: Any, measure: str, confidence: float) -> tuple[Any, ...]:
    tied = ours == theirs
    wins, losses = int(np.sum(ours < theirs)), int(np.sum(ours > theirs))
    with np.errstate(all="ignore"):
        difference = statistics.median_interval(np.where(tied, 0, ours - theirs), confidence)
        ratio = UNKNOWN
        if measure != "value" and min(ours.min(), theirs.min()) >= 0:
            # On the log scale, swapping the two methods inverts the median ratio exactly.
            logs = np.where(tied, 0, np.log(ours) - np.log(theirs))
            ratio = Estimate(*np.exp(statistics.median_interval(logs, confidence)))
    p_value = statistics.sign_test(wins, losses)
    return len(ours), wins, int(tied.sum()), losses, *difference, *ratio, p_value
