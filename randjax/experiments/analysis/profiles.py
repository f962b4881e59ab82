"""Curves pooled across problems: targets reached, and data and performance profiles."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from randjax.experiments.analysis.pool import Pool
from randjax.experiments.analysis.scores import Scores
from randjax.experiments.analysis.statistics import Estimate
from randjax.experiments.analysis.strata import Strata
from randjax.experiments.grid.cells import Cell

_MOST_POINTS = 128


class Profile(NamedTuple):
    """For each method, a share at each `x`, with its interval."""

    x: Float[np.ndarray, " k"]
    shares: dict[str, Estimate]


def targets(
    scores: Scores, cells: list[Cell], measure: str, goals: Float[np.ndarray, " g"], per_dim: bool
) -> Profile:
    """The share of the ascending `goals` reached, against evaluations or evaluations/d."""
    costs = {cell: scores.marks[cell.dim] / (cell.dim if per_dim else 1) for cell in cells}
    x = _steps(np.concatenate(list(costs.values())))

    def reached(cell: Cell) -> Any:
        best = np.minimum.accumulate(scores.ranked(cell, measure), axis=1)
        columns = np.maximum(np.searchsorted(costs[cell], x, side="right") - 1, 0)
        missed = np.stack([np.searchsorted(goals, c).astype(np.float32) for c in best.T], axis=1)
        return (len(goals) - missed[:, columns]) / len(goals)

    shares = {}
    for method in dict.fromkeys(cell.method for cell in cells):
        own = [cell for cell in cells if cell.method == method]
        strata = Strata([scores.cells[cell].seed for cell in own], 0.95)
        shares[method] = strata.mean(map(reached, own)).within(0, 1)
    return Profile(x, shares)


def data(pool: Pool, tolerance: float) -> Profile:
    """The share of runs solved within x·(d + 1) evaluations (Moré and Wild 2009)."""
    _check(tolerance)
    costs = [pool.costs(case, tolerance) / (case.dim + 1) for case in pool.cases]
    longest = max(pool.scores.budget.at(case.dim) / (case.dim + 1) for case in pool.cases)
    return _distribution(pool, costs, [min(1, longest / 2), longest])


def performance(pool: Pool, tolerance: float) -> Profile:
    """The share of runs solved within x times the fastest method's cost (Dolan and Moré 2002)."""
    _check(tolerance)
    costs = [pool.costs(case, tolerance) for case in pool.cases]
    ratios = [cost / np.where(np.isinf(cost).all(axis=0), 1, cost.min(axis=0)) for cost in costs]
    largest = max(ratio.max(where=np.isfinite(ratio), initial=1) for ratio in ratios)
    return _distribution(pool, ratios, [1, 2 * largest])


def _distribution(pool: Pool, costs: list[Any], ends: list[float]) -> Profile:
    x = _steps(np.concatenate([ends, *(np.unique(cost[np.isfinite(cost)]) for cost in costs)]))
    shares = {
        method: pool.strata.mean(cost[i][:, None] <= x for cost in costs).within(0, 1)
        for i, method in enumerate(pool.methods)
    }
    return Profile(x, shares)


def _steps(places: Any) -> Float[np.ndarray, " k"]:
    """The places at which a curve may rise, or a fine grid if they are very many."""
    places = np.unique(places)
    if len(places) <= _MOST_POINTS:
        return places
    return np.geomspace(places[0], places[-1], _MOST_POINTS)


def _check(tolerance: float) -> None:
    if not (isinstance(tolerance, numbers.Real) and 0 < tolerance < 1):
        raise ValueError(f"tolerance must be between 0 and 1, such as 1e-3; got {tolerance!r}.")
