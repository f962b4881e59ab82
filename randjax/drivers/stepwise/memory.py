"""What a run has seen at which points, to spare a repeat and to notice undeclared noise."""

import collections
import math

import numpy as np
from jaxtyping import Float

_MOST_POINTS = 1000


class Memory:
    """Values in the objective's own sign, by point.

    Attributes:
        varies: Some point has had two different values.
        reusable: The known values that have not yet stood in for an evaluation.
    """

    def __init__(self) -> None:
        self.varies = False
        self.reusable: dict[int, collections.deque[float]] = {}
        self._first: dict[int, float] = {}

    def know(self, point: Float[np.ndarray, " d"], value: float, *, reuse: bool) -> None:
        """Take in an evaluation from before the run."""
        name = _name(point)
        if math.isfinite(value):
            self.varies |= self._first.setdefault(name, value) != value
        if reuse:
            self.reusable.setdefault(name, collections.deque()).append(value)

    def note(self, point: Float[np.ndarray, " d"], value: float) -> None:
        """Watch for noise among the run's first points, where methods test for it."""
        if len(self._first) < _MOST_POINTS and not self.varies:
            self.know(point, value, reuse=False)

    def recall(self, point: Float[np.ndarray, " d"]) -> float | None:
        """A known value at this very point. Each serves once, so a repeat is a real one."""
        values = self.reusable.get(_name(point))
        return values.popleft() if values else None


def _name(point: Float[np.ndarray, " d"]) -> int:
    return hash(point.tobytes())
