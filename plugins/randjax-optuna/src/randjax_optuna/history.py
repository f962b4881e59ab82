"""The finished trials of one search space, and the one number by which each is judged."""

import math
from typing import Any, NamedTuple

Point = tuple[Any, ...]

# The objective counts as exact after this many repeats, if each gave the same value again.
_TIES = 2


class Evaluation(NamedTuple):
    """A finished trial. Its value is in the minimised sign, and NaN unless it completed."""

    point: Point
    value: float
    violation: float


class History:
    """Evaluations, with a merit that puts every feasible one before the infeasible ones.

    Attributes:
        best: The evaluation with the lowest merit, if any is finite.
        weight: The merit is value + weight · violation. While nothing is feasible, the weight is
            infinite and the merit is the violation alone.
    """

    def __init__(self) -> None:
        self.evaluations: list[Evaluation] = []
        self.at: dict[Point, list[Evaluation]] = {}
        self.best: Evaluation | None = None
        self.weight = math.inf
        self._ties, self._varies = 0, False

    @property
    def is_exact(self) -> bool:
        return self._ties >= _TIES and not self._varies

    def merit(self, evaluation: Evaluation) -> float:
        _, value, violation = evaluation
        if violation == 0 or not math.isfinite(value):
            return value
        return violation if self.weight == math.inf else value + self.weight * violation

    def add(self, new: Evaluation) -> None:
        earlier = self.at.setdefault(new.point, [])
        if earlier and math.isfinite(new.value + earlier[-1].value):
            self._ties += new == earlier[-1]
            self._varies |= new != earlier[-1]
        earlier.append(new)
        self.evaluations.append(new)
        if not math.isfinite(new.value + new.violation):
            return
        best = self.best
        if best is None or (new.violation, new.value) < (best.violation, best.value):
            self.best = best = new
        if best.violation == 0:
            self._raise_weight(best, self.evaluations if self.weight == math.inf else [new])

    def _raise_weight(self, best: Evaluation, news: list[Evaluation]) -> None:
        """If an infeasible trial would beat the best one, take twice the weight that stops it."""
        gains = ((best.value - it.value) / it.violation for it in news if it.violation > 0)
        needed = max(filter(math.isfinite, gains), default=0.0)
        if self.weight == math.inf or needed > self.weight:
            self.weight = 2 * max(needed, 0.0)
