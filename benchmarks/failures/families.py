"""Kinds of landscape that real objectives have.

A family draws one landscape from a generator. Its features are about one unit wide, its least
value is 0, and its start and a minimiser lie within ±`BOX`.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

Point: TypeAlias = Float[np.ndarray, " d"]
BOX = 5.0


class Landscape(NamedTuple):
    """A function with no noise, and where a search of it starts."""

    fn: Callable[[Point], float]
    start: Point


def _direction(rng: Generator, dim: int) -> Point:
    vector = rng.standard_normal(dim)
    return vector / np.linalg.norm(vector)


def _placed(rng: Generator, fn: Callable[[Point], float], start: Point) -> Landscape:
    """The landscape, turned and moved so that neither the axes nor the origin help."""
    rotation = np.linalg.qr(rng.standard_normal((len(start), len(start))))[0]
    centre = rng.uniform(-1.5, 1.5, len(start))
    return Landscape(lambda u: fn(rotation @ (u - centre)), centre + start @ rotation)


def _far(rng: Generator, dim: int) -> Point:
    return rng.uniform(2, 3.4) * _direction(rng, dim)


def bowl(rng: Generator, dim: int) -> Landscape:
    """A quadratic with a condition number up to 1,000."""
    weights = np.logspace(0, rng.uniform(0, 3), dim)
    return _placed(rng, lambda z: weights @ z**2, _far(rng, dim))


def valley(rng: Generator, dim: int) -> Landscape:
    """A narrow valley that bends, from a start near its floor."""
    wall = rng.uniform(5, 50)
    start = np.concatenate([[-2.2, 2.2**2 / 3], np.zeros(dim - 2)]) + 0.3 * _direction(rng, dim)

    def fn(z: Point) -> float:
        return z[0] ** 2 + wall * ((z[1] - z[0] ** 2 / 3) ** 2 + z[2:] @ z[2:])

    return _placed(rng, fn, start)


def well(rng: Generator, dim: int) -> Landscape:
    """A Gaussian well in level surroundings, from its flank."""
    widths = rng.uniform(0.8, 2, dim)
    start = rng.uniform(0.8, 1.6) * widths * _direction(rng, dim)
    return _placed(rng, lambda z: 1 - np.exp(-np.sum((z / widths) ** 2)), start)


def periodic(rng: Generator, dim: int) -> Landscape:
    """Products of the cosines of neighbouring coordinates."""
    phases = rng.uniform(-np.pi, np.pi, dim)

    def fn(u: Point) -> float:
        cosines = np.cos(u - phases)
        return dim - cosines @ np.roll(cosines, 1)

    return Landscape(fn, max(rng.uniform(-3, 3, (2, dim)), key=fn))


def saddle(rng: Generator, dim: int) -> Landscape:
    """Two basins, from exactly the saddle between them."""
    reach = rng.uniform(1, 3)
    return _placed(rng, lambda z: ((z[0] / reach) ** 2 - 1) ** 2 + z[1:] @ z[1:], np.zeros(dim))


def kink(rng: Generator, dim: int) -> Landscape:
    """A weighted sum of absolute values."""
    weights = rng.uniform(0.3, 3, dim)
    return _placed(rng, lambda z: weights @ np.abs(z), _far(rng, dim))


def cliff(rng: Generator, dim: int) -> Landscape:
    """A slope that ends, at its lowest point, in a jump to a high penalty."""
    start, penalty = _far(rng, dim), 10 ** rng.uniform(1.5, 6)
    start[0] = -abs(start[0]) - 0.05
    return _placed(rng, lambda z: penalty if z[0] > 0 else z @ z - 2 * z[0], start)


def nan_edge(rng: Generator, dim: int) -> Landscape:
    """A bowl that is NaN outside a ball, with its lowest point on the ball's edge."""
    outward = _direction(rng, dim)

    def fn(z: Point) -> float:
        return np.sum((z - 3.5 * outward) ** 2) - 1 if z @ z <= 2.5**2 else np.nan

    return _placed(rng, fn, _direction(rng, dim))


def idle(rng: Generator, dim: int) -> Landscape:
    """A bowl in half of the coordinates. The others do nothing."""
    active = rng.permutation(dim)[: dim // 2]
    centre = rng.uniform(-1.5, 1.5, dim)
    start = centre + rng.choice([-1, 1], dim) * rng.uniform(1, 3, dim)
    return Landscape(lambda u: np.sum((u - centre)[active] ** 2), start)


def barrier(rng: Generator, dim: int) -> Landscape:
    """A negative log-likelihood of rates, from a start with one rate close to its pole at 0."""
    rates = rng.uniform(0.5, 3, dim)
    start = rng.uniform(0.5, 4.5, dim)
    start[rng.integers(dim)] = 10 ** rng.uniform(-2.5, -1)

    def fn(u: Point) -> float:
        return np.sum(u - rates - rates * np.log(u / rates)) if u.min() > 0 else np.nan

    return Landscape(fn, start)


def ripples(rng: Generator, dim: int) -> Landscape:
    """A bowl under ripples that make shallow local minima."""
    frequency = rng.uniform(4, 10)
    return _placed(rng, lambda z: z @ z + 0.4 * np.sum(1 - np.cos(frequency * z)), _far(rng, dim))


def wall(rng: Generator, dim: int) -> Landscape:
    """A gentle slope on one side of the minimum, and an exponential wall on the other."""
    rate = rng.uniform(1, 4)
    start = -np.abs(_far(rng, dim))
    return _placed(rng, lambda z: np.sum(np.expm1(rate * z) - rate * z), start)


def two_wells(rng: Generator, dim: int) -> Landscape:
    """Two wells with heavy tails and unequal depths, from a start off to their side."""
    other, depth = 3 * _direction(rng, dim), rng.uniform(0.6, 0.9)

    def fn(z: Point) -> float:
        return 1 - max(1 / (1 + z @ z), depth / (1 + np.sum((z - other) ** 2)))

    return _placed(rng, fn, other / 2 + 1.2 * _direction(rng, dim))


def interference(rng: Generator, dim: int) -> Landscape:
    """The power lost when beams with these phases join a reference beam."""
    phases, amplitudes = rng.uniform(-np.pi, np.pi, dim), rng.uniform(0.5, 1.5, dim)

    def fn(u: Point) -> float:
        return (1 + amplitudes.sum()) ** 2 - abs(1 + amplitudes @ np.exp(1j * (u - phases))) ** 2

    return Landscape(fn, max(rng.uniform(-3, 3, (2, dim)), key=fn))


def worst_case(rng: Generator, dim: int) -> Landscape:
    """The largest of several absolute errors."""
    rows = rng.standard_normal((2 * dim, dim))
    return _placed(rng, lambda z: np.max(np.abs(rows @ z)), _far(rng, dim))


def terraces(rng: Generator, dim: int) -> Landscape:
    """A bowl cut into level steps."""
    step = rng.uniform(0.2, 0.7)
    return _placed(rng, lambda z: np.sum(np.round(z / step) ** 2), _far(rng, dim))


def nan_bands(rng: Generator, dim: int) -> Landscape:
    """A bowl crossed by bands of NaN, some of them between the start and the minimum."""
    start = _far(rng, dim)
    across = rng.integers(1, 4) * start / (start @ start)
    return _placed(rng, lambda z: np.nan if 0.35 < across @ z % 1 < 0.6 else z @ z, start)


def saturation(rng: Generator, dim: int) -> Landscape:
    """The squared error of a model whose outputs saturate, so that it levels off far away."""
    inputs, offsets = rng.standard_normal((4 * dim, dim)), rng.standard_normal(4 * dim)

    def fn(z: Point) -> float:
        return np.sum((np.tanh(inputs @ z + offsets) - np.tanh(offsets)) ** 2)

    return _placed(rng, fn, _far(rng, dim))


_OPEN = bowl, valley, well, periodic, saddle, kink, cliff, nan_edge, idle, barrier, ripples, wall
# These are for reporting only. Do not look at their runs while working on a method.
_HELD_OUT = two_wells, interference, worst_case, terraces, nan_bands, saturation
FAMILIES = {family.__name__: family for family in (*_OPEN, *_HELD_OUT)}
HELD_OUT = [family.__name__ for family in _HELD_OUT]
