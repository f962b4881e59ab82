"""What every suite of the quality benchmark shows a solver."""

import abc
import zlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, " n"]


class Key(NamedTuple):
    """What identifies a run. All but the budget seed its start and its noise.

    Attributes:
        variant: The noise; in `more_wild`, the units.
        budget: The evaluations for each dimension; in `simulations`, all the replications.
    """

    suite: str
    function: str
    dim: int
    instance: int
    variant: str
    budget: int


class Finished(Exception):
    """A solver asked for an evaluation beyond the budget, or its score can rise no more."""


class Case(abc.ABC):
    """One problem with a budget. A new `Case` replays the same run.

    A solver may use `start`, `bounds`, `seed`, `dim`, `budget`, `remaining` and calls. Points
    outside the bounds are moved onto them.

    Attributes:
        step: A first step for each coordinate. Only peers are told it.
        noisy: Whether a point's values vary. Only peers are told it.
    """

    start: Point
    step: Point
    bounds: tuple[Point, Point] | None = None
    noisy = False

    def __init__(self, key: Key, budget: int) -> None:
        self.key = key
        self.dim = key.dim
        self.budget = budget
        self.evaluations = 0
        self.seed = zlib.crc32(" ".join(map(str, key[:-1])).encode())
        self.lowest_point: Point | None = None
        self.lowest_value = np.inf

    @abc.abstractmethod
    def observe(self, points: Points) -> Values:
        """The values that the next evaluations give."""

    @abc.abstractmethod
    def score(self, point: Point) -> float:
        """How good an answer is without noise, from 0 to 1. It costs no budget."""

    def restart_point(self, rng: np.random.Generator) -> Point:
        """Where a peer that has stopped starts again."""
        assert self.lowest_point is not None
        return self.lowest_point.copy()

    def objective(self) -> Any:
        """What `randjax.minimize` is given."""
        import randjax

        return randjax.BlackBox(self.__call__, batched=True)

    @property
    def remaining(self) -> int:
        """The evaluations left."""
        return self.budget - self.evaluations

    def clip(self, points: Points) -> Points:
        """The nearest points within the bounds."""
        points = np.ascontiguousarray(points, float)
        if self.bounds is None:
            return points
        return np.minimum(np.maximum(points, self.bounds[0]), self.bounds[1])

    def __call__(self, points: Points) -> Values:
        """Evaluate rows as far as the budget goes. Beyond it, raise `Finished`."""
        count, values = min(len(points), self.remaining), np.empty(0)
        if count:
            inside = self.clip(points[:count])
            values = self.observe(inside)
            values[np.isnan(values)] = np.inf
            self.evaluations += count
            lowest = values.argmin()
            if values[lowest] < self.lowest_value:
                self.lowest_value, self.lowest_point = values[lowest], inside[lowest].copy()
        if count < len(points):
            raise Finished
        return values

    def one(self, point: Point) -> float:
        """Evaluate a single point."""
        return float(self(np.asarray(point)[None])[0])
