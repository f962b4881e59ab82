"""The values that a stepwise run has seen, to spare a repeated call and to notice noise."""

import collections
import math

import numpy as np
from jaxtyping import Bool, Float

Point = Float[np.ndarray, " d"]

_MOST_POINTS = 200_000
# Where points seldom recur, only the first are kept. Methods test for noise among those.
_MOST_POINTS_WATCHED = 1000
# Noise need not be declared, so these repeats of a run are evaluated all the same, and compared.
_CHECKED_REPEATS = frozenset({1, 2, 16, 256, 4096})


class EvaluationCache:
    """The first value at each point, in the minimised sign and the run's precision.

    Args:
        spares: Points recur, because they are rounded or repaired, and repeats should be free.
        trusted: The objective is known to be exact, so no repeat needs checking.

    Attributes:
        varies: Some point has had two different finite values.
        known: The values from before the run that have not yet stood in for an evaluation.
    """

    def __init__(self, dtype: np.dtype[np.floating], *, spares: bool, trusted: bool) -> None:
        self.varies = False
        self.known: dict[int, collections.deque[float]] = {}
        self._dtype, self._spares = dtype, spares
        self._checked = frozenset() if trusted else _CHECKED_REPEATS
        self._first: dict[int, float] = {}
        self._repeats = 0

    def note(self, point: Point, value: float, *, always: bool = False) -> None:
        """Take in an evaluation, unless the cache is full and it is not needed `always`."""
        if not (always or self._spares or len(self._first) < _MOST_POINTS_WATCHED):
            return
        with np.errstate(over="ignore"):
            value = float(self._dtype.type(value))
        first = self._first.setdefault(name := _name(point), value)
        if first != value and not (math.isnan(first) and math.isnan(value)):
            self._spares = False
            self.varies |= math.isfinite(first) and math.isfinite(value)
            if not math.isfinite(first):
                self._first[name] = value

    def offer(self, point: Point, value: float) -> None:
        """Let a value from before the run answer one request for its point."""
        self.known.setdefault(_name(point), collections.deque()).append(value)

    def take_known(self, point: Point) -> float | None:
        """An offered value at this very point. Each serves once, so a repeat is a real one."""
        values = self.known.get(_name(point))
        return values.popleft() if values else None

    def repeats(
        self, points: Float[np.ndarray, "b d"], mask: Bool[np.ndarray, " b"]
    ) -> Bool[np.ndarray, " b"]:
        """The rows in `mask` that need no call: those seen before, or in an earlier row."""
        spared, earlier = np.zeros_like(mask), set()
        if len(self._first) > _MOST_POINTS and self._spares:
            self._first.clear()
        for row in np.flatnonzero(mask).tolist() if self._spares else []:
            name = _name(points[row])
            if name in self._first or name in earlier:
                self._repeats += 1
                spared[row] = self._repeats not in self._checked
            earlier.add(name)
        return spared

    def value(self, point: Point) -> float:
        """The value at a spared point, or NaN if the row that it repeats was never told."""
        return self._first.get(_name(point), math.nan)


def _name(point: Point) -> int:
    return hash(point.tobytes())
