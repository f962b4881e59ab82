"""Counting the options of a `Choice` by their size, as a repair must.

A method counts options by their place in the user's list. A constraint is erratic in that count, so
its slope there would send a repair anywhere. In the options' ranks a linear constraint is monotone.
"""

from typing import Any

import numpy as np

from randjax.variables.layout import Layout


class Ranks:
    """Converts points between places and ranks, in the coordinates of choices among numbers."""

    def __init__(self, layout: Layout, xp: Any) -> None:
        self._xp = xp
        # One table holds every option's move. Its first entry serves the coordinates that stay.
        self._first, self._last = np.zeros((2, layout.dim), np.int32)
        to_place, to_rank = [np.zeros(1, np.int32)], [np.zeros(1, np.int32)]
        choices = layout.choices
        for slot in layout.slots:
            if (choice := choices.get(slot.leaf)) is not None and choice.is_scalar:
                self._first[slot.start : slot.stop] = sum(map(len, to_place))
                self._last[slot.start : slot.stop] = choice.count - 1
                order = xp.argsort(xp.asarray(choice.table), stable=True)
                to_place.append(order - np.arange(choice.count))
                to_rank.append(xp.argsort(order) - np.arange(choice.count))
        self._is_needed = bool(self._first.any())
        if self._is_needed:
            self._to_place, self._to_rank = xp.concatenate(to_place), xp.concatenate(to_rank)

    def of(self, points: Any) -> Any:
        """The points in ranks."""
        return self._moved(points, self._to_rank) if self._is_needed else points

    def places(self, points: Any) -> Any:
        """The inverse of `of`."""
        return self._moved(points, self._to_place) if self._is_needed else points

    def box(self, lower: Any, upper: Any) -> tuple[Any, Any]:
        """A box in ranks. A choice that it pins stays pinned, and any other is free."""
        if not self._is_needed:
            return lower, upper
        free, last = (self._first > 0) & (lower < upper), self._last.astype(lower.dtype)
        return self._xp.where(free, 0, self.of(lower)), self._xp.where(free, last, self.of(upper))

    def _moved(self, points: Any, moves: Any) -> Any:
        xp, axes = self._xp, (None,) * (points.ndim - 1)
        nearest = xp.fmin(xp.fmax(xp.rint(points), 0), self._last[axes].astype(points.dtype))
        move = moves[self._first[axes] + nearest.astype(np.int32)].astype(points.dtype)
        # A point that lies off its option would otherwise land beside another one.
        return xp.where(move == 0, points, nearest + move)
