"""The verdict across problems: mean ranks, an aggregate score, and who beats whom."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from randjax.core.fields import whole_number
from randjax.experiments.analysis import statistics
from randjax.experiments.analysis.pool import Pool
from randjax.experiments.analysis.statistics import UNKNOWN, Estimate


def ranking(pool: Pool, evaluations: int | None = None) -> pd.DataFrame:
    """A row for each method, the best first."""
    from scipy import stats

    column = _column(pool, evaluations)
    standings = [pool.standings(case, column) for case in pool.cases]
    ranks = [stats.rankdata(gaps, axis=0) for gaps in standings]
    progress = [pool.progress(case, column) for case in pool.cases]
    places = range(len(pool.methods))
    mean_ranks = [pool.strata.mean(r[i] for r in ranks).within(1, len(places)) for i in places]
    scores = [pool.strata.interquartile_mean([p[i] for p in progress]).within(0, 1) for i in places]
    order = sorted(places, key=lambda i: (round(mean_ranks[i].value, 9), -scores[i].value))
    rows = []
    for i, rival in itertools.zip_longest(order, order[1:]):
        chance = UNKNOWN if rival is None else _chance(pool, standings, i, rival)
        rows.append(
            {
                "method": pool.methods[i],
                **mean_ranks[i].columns("mean_rank"),
                **scores[i].columns("score"),
                **chance.columns("beats_next"),
                "cases": len(pool.cases),
                "runs": sum(map(len, pool.seeds.values())),
            }
        )
    return pd.DataFrame(rows)


def head_to_head(pool: Pool, evaluations: int | None = None) -> pd.DataFrame:
    """A row for each ordered pair of methods."""
    standings = [pool.standings(case, _column(pool, evaluations)) for case in pool.cases]
    rows = [
        (pool.methods[i], pool.methods[j], *_chance(pool, standings, i, j))
        for i, j in itertools.permutations(range(len(pool.methods)), 2)
    ]
    return pd.DataFrame(rows, columns=["method", "rival", *UNKNOWN.columns("probability")])


def _chance(pool: Pool, standings: list[Any], ours: int, theirs: int) -> Estimate:
    """The probability of the lower gap on the same instance. A tie counts half."""
    wins = [(gaps[ours] < gaps[theirs]) + (gaps[ours] == gaps[theirs]) / 2 for gaps in standings]
    value, low, high = pool.strata.mean(wins).within(0, 1)
    # Resampling three wins in three gives certainty, so Wilson's interval is the least width.
    runs = sum(map(len, wins))
    least = statistics.proportion(value * runs, runs, pool.confidence)
    return Estimate(value, np.minimum(low, least.low), np.maximum(high, least.high))


def _column(pool: Pool, evaluations: int | None) -> int:
    marks = pool.scores.marks
    if evaluations is None:
        return -1
    count = whole_number("evaluations", evaluations, at_least=int(marks[0]))
    if count > marks[-1]:
        raise ValueError(f"evaluations must be at most the budget, {marks[-1]}; got {count}.")
    return int(np.searchsorted(marks, count, side="right")) - 1
