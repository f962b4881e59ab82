"""The cases of the quality benchmark, their noise, and the score of an answer.

`bbob` functions are evaluated by COCO itself. COCO's `bbob-noisy` problems reveal neither
their noise-free value nor a seed, so they are evaluated by BBOB's Python implementation
(`cma.bbobbenchmarks`) with the suite's three noise models applied to seeded draws.
`quality.py check` compares both the functions and the noise with COCO's.
"""

import itertools
import zlib
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cocoex
import numpy as np
from jaxtyping import Float

Point = Float[np.ndarray, " d"]
Points = Float[np.ndarray, "n d"]
Values = Float[np.ndarray, " n"]

LOWER, UPPER = -5.0, 5.0
START_RADIUS = 4.0
EVALUATIONS_PER_DIM = 1000
TARGETS = np.logspace(2, -8, 51)

FUNCTIONS = {"bbob": range(1, 25), "bbob-noisy": range(101, 131)}
NOISES = {
    "bbob": ("none", "gauss", "scaled", "outliers"),
    "bbob-noisy": ("gaussian", "uniform", "cauchy"),
}


class Key(NamedTuple):
    """What identifies a case, and seeds its start and its noise."""

    suite: str
    function: int
    dim: int
    instance: int
    noise: str


class BudgetSpent(Exception):
    """A solver asked for an evaluation beyond the budget."""


def functions_with(suite: str, noise: str) -> range:
    """The functions run under `noise`: all of `bbob`, every third of `bbob-noisy`."""
    if suite == "bbob":
        return FUNCTIONS[suite]
    return FUNCTIONS[suite][NOISES[suite].index(noise) :: 3]


def select(
    suite: str, dims: Iterable[int], instances: Iterable[int], noises: Iterable[str] | None = None
) -> list[Key]:
    """The keys of a suite's cases, one whole instance after another."""
    return [
        Key(suite, function, dim, instance, noise)
        for dim, instance, noise in itertools.product(dims, instances, noises or NOISES[suite])
        for function in functions_with(suite, noise)
    ]


def score(regret: float) -> float:
    """The share of the 51 targets, from 1e2 to 1e-8, that a true regret reaches."""
    return float(np.mean(regret <= TARGETS))


class Case:
    """One function, instance and noise, with a budget. A new `Case` replays the same run.

    A solver may use `start`, `seed`, `dim`, `budget`, `remaining` and calls. `optimum`,
    `regret` and `key` are for scoring. Points outside the box are moved onto it.
    """

    def __init__(self, key: Key) -> None:
        self.key = key
        self.dim = key.dim
        self.budget = EVALUATIONS_PER_DIM * key.dim
        self.evaluations = 0
        self.seed = zlib.crc32(" ".join(map(str, key)).encode())
        self.start = np.random.default_rng([self.seed, 0]).uniform(
            -START_RADIUS, START_RADIUS, key.dim
        )
        self.lowest_point = self.start.copy()
        self.lowest_value = np.inf
        self._true_values, self.optimum = _noise_free_function(key)

    @property
    def remaining(self) -> int:
        """The evaluations left."""
        return self.budget - self.evaluations

    def regret(self, points: Points) -> Values:
        """The noise-free excess over the optimum. It costs no budget."""
        inside = np.minimum(np.maximum(points, LOWER, dtype=float, order="C"), UPPER)
        return np.maximum(self._true_values(inside) - self.optimum, 0.0)

    def __call__(self, points: Points) -> Values:
        """Noisy values of a batch of rows; the k-th evaluation gets the k-th noise draw.

        A batch that overruns the budget is evaluated as far as the budget goes, and then
        `BudgetSpent` is raised.
        """
        points = np.asarray(points)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise ValueError(f"points must have shape (n, {self.dim}), not {points.shape}.")
        first, count = self.evaluations, min(len(points), self.remaining)
        values = np.empty(0)
        if count:
            draws = self._draws[:, first : first + count]
            values = self.optimum + add_noise(self.key, self.regret(points[:count]), draws)
            values[np.isnan(values)] = np.inf
            self.evaluations += count
            lowest = values.argmin()
            if values[lowest] < self.lowest_value:
                self.lowest_value, self.lowest_point = values[lowest], points[lowest].copy()
        if count < len(points):
            raise BudgetSpent
        return values

    def one(self, point: Point) -> float:
        """The noisy value of a single point."""
        return float(self(np.asarray(point)[None])[0])

    @cached_property
    def _draws(self) -> Float[np.ndarray, "k budget"]:
        return draw_noise(self.key.noise, np.random.default_rng([self.seed, 1]), self.budget)


def evaluate_in_lockstep(
    cases: Sequence[Case], points: Float[np.ndarray, "cases n d"], counts: Iterable[int]
) -> Float[np.ndarray, "cases n"]:
    """Evaluate the first `counts[i]` rows of `points[i]` on `cases[i]`.

    The other rows, and rows beyond a case's budget, cost nothing and come back as NaN.
    """
    values = np.full(points.shape[:2], np.nan)
    for case, rows, wanted, out in zip(cases, points, counts, values, strict=True):
        count = min(int(wanted), len(rows), case.remaining)
        out[:count] = case(rows[:count])
    return values


def draw_noise(noise: str, rng: np.random.Generator, count: int) -> Float[np.ndarray, "k n"]:
    """The random numbers that `add_noise` needs for `count` evaluations."""
    if noise == "uniform":
        return rng.random((2, count))
    if noise in ("outliers", "cauchy"):
        return rng.standard_cauchy((1, count)) * (rng.random(count) < 0.2)
    return rng.standard_normal((1, count))


def add_noise(key: Key, regret: Values, draws: Float[np.ndarray, "k n"]) -> Values:
    """The regret as a solver sees it."""
    match key.noise:
        case "none":
            return regret
        case "gauss":
            return regret + 0.1 * draws[0]
        case "scaled":
            return regret * np.exp(draws[0])
        case "outliers":
            return regret + draws[0]
    # BBOB's own models: moderate on f101 to f106, severe on the rest, and off below 1e-8.
    strength = 0.01 if key.function <= 106 else 1.0
    match key.noise:
        case "gaussian":
            noisy = regret * np.exp(strength * draws[0])
        case "uniform":
            power = strength * (0.49 + 1 / key.dim) * draws[1]
            noisy = regret * draws[0] ** strength * np.maximum(1, (1e9 / (regret + 1e-99)) ** power)
        case "cauchy":
            noisy = regret + strength * np.maximum(0, 1000 + draws[0])
        case _:
            raise ValueError(f"noise must be one of {NOISES[key.suite]}, not {key.noise!r}.")
    return np.where(regret < 1e-8, regret, noisy + 1.01e-8)


def _noise_free_function(key: Key) -> tuple[Callable[[Points], Any], float]:
    if key.suite == "bbob":
        problem = cocoex.BareProblem("bbob", key.function, key.dim, key.instance)
        return problem, problem.best_value()

    from cma import bbobbenchmarks

    function, optimum = bbobbenchmarks.instantiate(key.function, key.instance)
    function.noise = np.copy

    def true_values(points: Points) -> Values:
        # Some of these functions take a lone point only as a vector.
        return np.atleast_1d(function.evaluate(points[0] if len(points) == 1 else points))

    return true_values, float(optimum)
