"""Rigs that take a few rounds of trials, and the peers that are made for such work.

Each rig has bounds and is maximised. A run's score is the share of the way from the start's true
value to the maximum that its answer has come.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from families import Point
from runs import in_rounds

import randjax

Reader = Callable[[Point], float]


class Rig(NamedTuple):
    """A response and how it is measured.

    Attributes:
        peak: The greatest true value within the bounds.
        deviation: The standard deviation of a reading's noise.
        decimals: Readings are rounded to so many places.
        size: The trials in a round.
    """

    response: Reader
    peak: float
    start: tuple[float, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    deviation: float
    decimals: int
    rounds: int
    size: int


def _oven(x: Point) -> float:
    """A yield with one broad peak in temperature, acidity and stirring speed."""
    return 90 * np.exp(-np.sum(((x - [72, 6.2, 520]) / [25, 2.5, 500]) ** 2))


def _reactor(x: Point) -> float:
    """The yield of B in A → B → C: a curved ridge in temperature and time."""
    kelvin, hours = x
    first, second = np.exp(np.array([6000, 9000]) * (1 / 350 - 1 / kelvin)) * [1, 0.25]
    return 100 * first * (np.exp(-second * hours) - np.exp(-first * hours)) / (first - second)


def _fibre(x: Point) -> float:
    """The power coupled into a fibre: a narrow peak in two offsets, over a faint halo."""
    miss = np.sum((x - [6, -4]) ** 2)
    return 0.85 * np.exp(-miss / 50) + 0.15 / (1 + miss / 200)


def _press(x: Point) -> float:
    """A strength that grows with pressure, heat and time until the part cracks."""
    pressure, heat, seconds = x
    strength = 50 * pressure / (pressure + 40) * (1 - np.exp(-seconds / 20))
    return strength * np.exp(-(((heat - 180) / 60) ** 2)) * (1 if pressure <= 160 else 0.3)


def _medium(x: Point) -> float:
    """Growth on four nutrients, each of which inhibits in excess. Two others do nothing."""
    doses = x[:4] / [8, 1.5, 0.3, 25]
    return 12 * np.prod(3 * doses / (1 + doses + doses**2))


def _controller(x: Point) -> float:
    """A simulated score of six settings that interact in pairs."""
    z = (x - [3, 0.6, 40, 0.15, 700, -1]) / [5, 1, 50, 0.5, 500, 4]
    return 100 - 30 * (z @ z + 0.8 * z[:-1] @ z[1:])


_REACTOR_PEAK = max(_reactor(np.array([kelvin, 2.5])) for kelvin in np.arange(330, 360, 0.01))
_PRESS_PEAK = _press(np.array([160, 180, 60]))
RIGS = {
    "oven": Rig(_oven, 90, (60, 7, 300), (20, 4, 100), (90, 10, 800), 1, 1, 6, 5),
    "reactor": Rig(_reactor, _REACTOR_PEAK, (320, 1), (300, 0.1), (390, 2.5), 1.5, 1, 4, 5),
    "fibre": Rig(_fibre, 1, (0, 0), (-20, -20), (20, 20), 0.02, 3, 5, 5),
    "press": Rig(_press, _PRESS_PEAK, (80, 150, 20), (20, 100, 5), (200, 250, 60), 0, 2, 6, 5),
    "medium": Rig(
        _medium, 12, (2, 4, 0.1, 10, 5, 1), (0,) * 6, (20, 6, 1, 50, 10, 3), 0.3, 2, 6, 8
    ),
    "controller": Rig(
        _controller,
        100,
        (6, 1, 20, 0.4, 500, 0),
        (0, 0, 0, 0, 0, -4),
        (10, 2, 100, 1, 1000, 4),
        0,
        9,
        5,
        8,
    ),
}


def score(search: Callable[[Rig, Reader, int], Point], rig: Rig, seed: int) -> float:
    """The share of the possible gain that a search's answer has, in true value."""
    rng = np.random.default_rng([seed, 0])

    def read(x: Point) -> float:
        return round(rig.response(x) + rig.deviation * rng.standard_normal(), rig.decimals)

    first = rig.response(np.array(rig.start, float))
    return float((rig.response(search(rig, read, seed)) - first) / (rig.peak - first))


def study(method: randjax.Algorithm, told: bool, rig: Rig, read: Reader, seed: int) -> Point:
    """A `Study`, which is `told` the size of a round through `workers=`, or is not."""
    start, lower, upper = np.array([rig.start, rig.lower, rig.upper], float)
    settings: dict[str, Any] = {"method": method, "bounds": (lower, upper), "maximize": True}
    settings |= {"budget": rig.rounds * rig.size, "workers": rig.size if told else 1}
    return in_rounds(randjax.Study(start, key=jax.random.key(seed), **settings), read, rig.size)


def tpe(rig: Rig, read: Reader, seed: int) -> Point:
    """Optuna's TPE: multivariate, with a constant liar, and random in the first round only."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        sampler = optuna.samplers.TPESampler(
            multivariate=True, constant_liar=True, n_startup_trials=rig.size, seed=seed
        )
    sides = zip(rig.lower, rig.upper, strict=True)
    space = {f"x{i}": optuna.distributions.FloatDistribution(*s) for i, s in enumerate(sides)}
    search = optuna.create_study(sampler=sampler, direction="maximize")
    search.enqueue_trial(dict(zip(space, rig.start, strict=True)))
    for _ in range(rig.rounds):
        for trial in [search.ask(space) for _ in range(rig.size)]:
            search.tell(trial, read(np.array([trial.params[name] for name in space])))
    return np.array([search.best_params[name] for name in space])


def at_random(rig: Rig, read: Reader, seed: int) -> Point:
    """The highest reading among the start and uniform points."""
    shape = rig.rounds * rig.size - 1, len(rig.start)
    points = np.random.default_rng([seed, 1]).uniform(rig.lower, rig.upper, shape)
    return max([np.array(rig.start, float), *points], key=read)


PEERS = {"tpe": tpe, "random": at_random}
