"""The verdict across problems: mean ranks, an aggregate score, and who beats whom."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from randjax.experiments.analysis import statistics
from randjax.experiments.analysis.pool import Pool
from randjax.experiments.analysis.statistics import UNKNOWN, Estimate
from randjax.experiments.grid.budget import read_count
from randjax.experiments.grid.cells import Case


def ranking(pool: Pool, evaluations: int | str | None = None) -> pd.DataFrame:
    """A row for each method, the best first."""
    columns = _columns(pool, evaluations)
    standings = [pool.standings(*place) for place in columns.items()]
    ranks = list(map(_ranks, standings))
    progress = [pool.progress(*place) for place in columns.items()]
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


def head_to_head(pool: Pool, evaluations: int | str | None = None) -> pd.DataFrame:
    """A row for each ordered pair of methods."""
    standings = [pool.standings(*place) for place in _columns(pool, evaluations).items()]
    rows = [
        (pool.methods[i], pool.methods[j], *_chance(pool, standings, i, j))
        for i, j in itertools.permutations(range(len(pool.methods)), 2)
    ]
    return pd.DataFrame(rows, columns=["method", "rival", *UNKNOWN.columns("probability")])


def _ranks(gaps: Float[np.ndarray, "methods n"]) -> Float[np.ndarray, "methods n"]:
    """Ties share their mean rank. Importing `scipy.stats` for this would slow every command."""
    return np.stack([(gaps < own).sum(0) + ((gaps == own).sum(0) + 1) / 2 for own in gaps])


def _chance(pool: Pool, standings: list[Any], ours: int, theirs: int) -> Estimate:
    """The probability of the lower gap on the same instance. A tie counts half."""
    wins = [(gaps[ours] < gaps[theirs]) + (gaps[ours] == gaps[theirs]) / 2 for gaps in standings]
    value, low, high = pool.strata.mean(wins).within(0, 1)
    # Resampling three wins in three gives certainty, so Wilson's interval is the least width.
    runs = sum(map(len, wins))
    least = statistics.proportion(value * runs, runs, pool.confidence)
    return Estimate(value, np.minimum(low, least.low), np.maximum(high, least.high))


def _columns(pool: Pool, evaluations: int | str | None) -> dict[Case, int]:
    """Each case's last count that is within `evaluations`."""
    asked = pool.scores.budget if evaluations is None else read_count("evaluations", evaluations)
    columns = {}
    for case in pool.cases:
        marks, count = pool.scores.marks[case.dim], asked.at(case.dim)
        if count > marks[-1]:
            raise ValueError(f"evaluations must be at most the budget, {marks[-1]}; got {count}.")
        if count < marks[0]:
            raise ValueError(f"evaluations must be at least {marks[0]}, the first count scored.")
        columns[case] = int(np.searchsorted(marks, count, side="right")) - 1
    return columns
