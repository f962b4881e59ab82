"""Sparing a second call at the same point, for as long as the objective shows no noise."""

import math

import numpy as np
from jaxtyping import Bool, Float

_MOST_POINTS = 200_000
# Noise need not be declared, so these repeats of a run are made all the same, and compared.
_CHECKED = frozenset({1, 2, 16, 256, 4096})


class Repeats:
    """The first value at each point, in the objective's own sign."""

    def __init__(self) -> None:
        self._values: dict[bytes, float] = {}
        self._count = 0
        self._varies = False

    def note(self, point: Float[np.ndarray, " d"], value: float) -> None:
        """Take in an evaluation."""
        if not self._varies or len(self._values) < _MOST_POINTS:
            first = self._values.setdefault(point.tobytes(), value)
            self._varies |= first != value and not (math.isnan(first) and math.isnan(value))

    def find(
        self, points: Float[np.ndarray, "b d"], mask: Bool[np.ndarray, " b"]
    ) -> Bool[np.ndarray, " b"]:
        """The rows in `mask` that need no call: those seen before, or in an earlier row."""
        spared, batch = np.zeros_like(mask), set()
        if len(self._values) > _MOST_POINTS and not self._varies:
            self._values.clear()
        for row in [] if self._varies else np.flatnonzero(mask).tolist():
            name = points[row].tobytes()
            if name in self._values or name in batch:
                self._count += 1
                spared[row] = self._count not in _CHECKED
            batch.add(name)
        return spared

    def value(self, point: Float[np.ndarray, " d"]) -> float:
        """The value at a spared point, or NaN if the row that it repeats was never told."""
        return self._values.get(point.tobytes(), math.nan)
