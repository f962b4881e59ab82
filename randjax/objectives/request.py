"""The evaluations that a run wants next."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int


class Request(NamedTuple):
    """Flat points to evaluate.

    Attributes:
        evaluations: Each row's 1-based index in the run.
        groups: Each row's fresh random numbers, named by the first evaluation that gets them.
        streams: Each row's shared stream or -1, if any row may have one.
    """

    points: Float[np.ndarray, "n d"]
    evaluations: Sequence[int]
    groups: Sequence[int]
    streams: Sequence[int] | None = None

    def take(self, rows: Sequence[int]) -> "Request":
        """Only these rows."""

        def pick(column: Sequence[int]) -> list[int]:
            return [column[row] for row in rows]

        streams = None if self.streams is None else pick(self.streams)
        return Request(self.points[list(rows)], pick(self.evaluations), pick(self.groups), streams)


def active_rows(
    points: Float[np.ndarray, "b d"],
    mask: Bool[np.ndarray, " b"],
    groups: Int[np.ndarray, " b"] | None,
    streams: Int[np.ndarray, " b"] | None,
    spent: int,
) -> tuple[list[int], Request]:
    """The rows of a batch that count, and the request for them after `spent` evaluations."""
    rows = mask.nonzero()[0].tolist()
    indices = range(spent + 1, spent + 1 + len(rows))
    points = points if len(rows) == len(points) else points[rows]
    shared = None if streams is None else streams[rows].tolist()
    if groups is None:
        return rows, Request(points, indices, indices, shared)
    first: dict[int, int] = {}
    members = zip(groups[rows].tolist(), indices, shared or [-1] * len(rows), strict=True)
    fresh = [i if stream >= 0 else first.setdefault(group, i) for group, i, stream in members]
    return rows, Request(points, indices, fresh, shared)
