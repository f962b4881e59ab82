"""The problems: each family, crossed with units, bounds, noise, rounding, budgets and batches.

A *height* is a true value on the scale where the minimum is 0 and the start is 1.
"""

import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from families import BOX, FAMILIES, Point

PER_FAMILY = 24
# Only `dim` and `batch` change the shapes of a method's program.
FACTORS: dict[str, tuple[Any, ...]] = {
    "dim": (2, 5),
    "batch": (1, 1, 5),
    "effort": (15, 40, 120),
    "units": ("plain", "scaled", "shifted"),
    "bounded": (False, True),
    "noise": ("none", "faint", "loud", "relative", "outliers", "seeded"),
    "resolution": (0.0, 0.0, 0.0, 0.02),
}
_DEVIATIONS = {"none": 0.0, "faint": 0.01, "loud": 0.1, "outliers": 0.02, "seeded": 0.05}
_RELATIVE_DEVIATION, _OUTLIER_CHANCE = 0.2, 0.05


class Case(NamedTuple):
    """The settings of one problem.

    Attributes:
        batch: How many trials are out at once.
        effort: The budget for each dimension.
        resolution: Readings are rounded to this height, unless it is 0.
    """

    family: str
    number: int
    dim: int
    batch: int
    effort: int
    units: str
    bounded: bool
    noise: str
    resolution: float

    @property
    def name(self) -> str:
        return f"{self.family}-{self.number}"

    @property
    def budget(self) -> int:
        return self.effort * self.dim

    @property
    def seed(self) -> int:
        return zlib.crc32(self.name.encode()) >> 1

    def deviation(self, height: float) -> float:
        """The standard deviation of the noise at a height, outliers apart."""
        return _RELATIVE_DEVIATION * height if self.noise == "relative" else _DEVIATIONS[self.noise]

    def __str__(self) -> str:
        return (
            f"{self.name}: d={self.dim}, budget {self.budget}, batch {self.batch}, "
            f"{self.units} units, {'bounded' if self.bounded else 'open'}, noise {self.noise}"
            f"{', rounded' if self.resolution else ''}"
        )


def _cases_of(family: str) -> Iterator[Case]:
    """Each level of a factor gets its share of the family, in an order of the factor's own."""
    rng = np.random.default_rng(zlib.crc32(family.encode()))
    orders = {factor: rng.permutation(PER_FAMILY) for factor in FACTORS}
    for number in range(PER_FAMILY):
        chosen = {f: levels[orders[f][number] % len(levels)] for f, levels in FACTORS.items()}
        yield Case(family, number, **chosen)


CASES = {case.name: case for family in FAMILIES for case in _cases_of(family)}


class Problem:
    """A case as an optimiser meets it, which keeps a log of its evaluations.

    Attributes:
        unit: The size of the landscape's features along each coordinate. Only peers are told it.
        box: The bounds of a bounded problem, and where random search draws in any problem.
        log: Each evaluation's point, height and reading, with the reading as a height too.
    """

    def __init__(self, case: Case, *, repeat: int = 0) -> None:
        rng = np.random.default_rng([case.seed, 0])
        self.case, self._landscape = case, FAMILIES[case.family](rng, case.dim)
        self._span = self._landscape.fn(self._landscape.start)
        self._noise = np.random.default_rng([case.seed, 1, repeat])
        self.unit, self._origin = np.ones(case.dim), np.zeros(case.dim)
        self._gain, self._offset = self._span, 0.0
        if case.units == "scaled":
            self.unit, self._gain = 10 ** rng.uniform(-3, 3, case.dim), 10 ** rng.uniform(-6, 6)
        if case.units == "shifted":
            self._origin = 10 ** rng.uniform(1, 3, case.dim)
            self._offset = self._span * rng.uniform(-1000, 1000)
        self.x0 = self._origin + self.unit * self._landscape.start
        self.box = self._origin - BOX * self.unit, self._origin + BOX * self.unit
        everywhere = np.full(case.dim, -np.inf), np.full(case.dim, np.inf)
        self.bounds = self.box if case.bounded else everywhere
        self.log: list[tuple[Point, float, float]] = []

    def natural(self, x: Point) -> Point:
        """The point in the landscape's own coordinates."""
        return (np.asarray(x) - self._origin) / self.unit

    def height(self, x: Point) -> float:
        """The true height at a point: infinite where the objective is not finite."""
        with np.errstate(all="ignore"):
            height = float(self._landscape.fn(self.natural(x)) / self._span)
        return height if np.isfinite(height) else np.inf

    def read(self, x: Point) -> float:
        """One evaluation, with noise that no other shares."""
        return self.simulate(x, self._noise)

    def simulate(self, x: Point, rng: np.random.Generator) -> float:
        """One evaluation, with its noise from `rng`."""
        height, step = self.height(x), self.case.resolution
        reading = np.nan
        if height < np.inf:
            reading = height + self._error(x, height, rng)
            reading = step * float(np.round(reading / step)) if step else reading
        self.log.append((np.array(x), height, reading))
        return self._offset + self._gain * reading

    def _error(self, x: Point, height: float, rng: np.random.Generator) -> float:
        deviation = self.case.deviation(height)
        if self.case.noise == "seeded":
            # One seed gives a smooth error, so sharing it cancels much of the noise but not all.
            angles = self.natural(x)
            waves = np.concatenate([np.cos(angles), np.sin(angles)]) / np.sqrt(len(angles))
            return deviation * float(waves @ rng.standard_normal(len(waves)))
        if self.case.noise == "outliers" and rng.random() < _OUTLIER_CHANCE:
            deviation = 1.0
        return deviation * rng.standard_normal()
