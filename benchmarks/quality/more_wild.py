"""The 53 least-squares problems of Moré and Wild (2009), as optimagic ships them.

They have no bounds. A run scores 1 if it closes all but 1e-5 of the gap between the start's value
and the best known one, and otherwise 0.
"""

from typing import Any

import numpy as np
from case import Case, Finished, Key, Point, Points, Values
from optimagic.benchmarking.more_wild import MORE_WILD_PROBLEMS

TOLERANCE = 1e-5
# optimagic adds one problem in 100 dimensions.
DIMS = {
    name: len(p["start_x"]) for name, p in MORE_WILD_PROBLEMS.items() if len(p["start_x"]) < 100
}
# Two starts of one function go to the same half.
_FAMILIES = list(
    dict.fromkeys(
        name.removesuffix("_start").removesuffix("_good").removesuffix("_bad") for name in DIMS
    )
)
TUNING = {
    name
    for name in DIMS
    for family in _FAMILIES[::2]
    if name in (family, f"{family}_good_start", f"{family}_bad_start")
}
UNITS = ("own", "random")


class MoreWild(Case):
    """With `random` units, each coordinate is multiplied by a factor from 1e-8 to 1e8."""

    def __init__(self, key: Key) -> None:
        super().__init__(key, key.budget * key.dim)
        problem = MORE_WILD_PROBLEMS[key.function]
        self._residuals = problem["fun"]
        decades = 8 * (key.variant == "random")
        self._units = 10 ** np.random.default_rng(self.seed).uniform(-decades, decades, key.dim)
        start = np.asarray(problem["start_x"], float)
        self.start = start * self._units
        self.step = np.where(start == 0, 1, abs(self.start)) / 2
        best = problem["solution_criterion"]
        self._goal = best + TOLERANCE * (self._value(self.start) - best)
        self._stops_when_solved = True

    def objective(self) -> Any:
        # A method must answer for itself, so it runs to the end.
        self._stops_when_solved = False
        return super().objective()

    def observe(self, points: Points) -> Values:
        if self._stops_when_solved and self.lowest_value <= self._goal:
            raise Finished
        return np.array([self._value(point) for point in points])

    def score(self, point: Point) -> float:
        return float(self._value(point) <= self._goal)

    def _value(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(np.square(self._residuals(point / self._units))))
