"""COCO's `bbob` and `bbob-noisy` functions, their noise, and the score of an answer.

`bbob` functions are evaluated by COCO itself. COCO's `bbob-noisy` problems reveal neither
their noise-free value nor a seed, so they are evaluated by BBOB's Python implementation
(`cma.bbobbenchmarks`) with the suite's three noise models applied to seeded draws.
`check` compares both the functions and the noise with COCO's.
"""

from collections.abc import Callable, Iterable
from typing import Any

import cocoex
import numpy as np
from case import Case, Key, Point, Points, Values
from jaxtyping import Float

LOWER, UPPER = -5.0, 5.0
START_RADIUS = 4.0
TARGETS = np.logspace(2, -8, 51)
NOISES = {
    "bbob": ("none", "gauss", "scaled", "outliers"),
    "bbob-noisy": ("gaussian", "uniform", "cauchy"),
}


def functions(suite: str, noise: str) -> range:
    """The functions run under `noise`: all of `bbob`, every third of `bbob-noisy`."""
    return range(1, 25) if suite == "bbob" else range(101 + NOISES[suite].index(noise), 131, 3)


class BBOB(Case):
    """The k-th evaluation gets the k-th draw of the noise, so solvers can share none of it."""

    def __init__(self, key: Key) -> None:
        super().__init__(key, key.budget * key.dim)
        self.start = self.restart_point(np.random.default_rng([self.seed, 0]))
        self.bounds = np.full(key.dim, LOWER), np.full(key.dim, UPPER)
        self.step = np.full(key.dim, (UPPER - LOWER) / 5)  # the usual one on BBOB
        self.noisy = key.variant != "none"
        self._true_values, self.optimum = _noise_free_function(key)
        self._draws = draw_noise(key.variant, np.random.default_rng([self.seed, 1]), self.budget)

    def restart_point(self, rng: np.random.Generator) -> Point:
        return rng.uniform(-START_RADIUS, START_RADIUS, self.dim)

    def regret(self, points: Points) -> Values:
        """The noise-free excess over the optimum."""
        return np.maximum(self._true_values(points) - self.optimum, 0.0)

    def observe(self, points: Points) -> Values:
        draws = self._draws[:, self.evaluations : self.evaluations + len(points)]
        return self.optimum + add_noise(self.key, self.regret(points), draws)

    def score(self, point: Point) -> float:
        """The share of the 51 targets, from 1e2 to 1e-8, that the point reaches."""
        return float(np.mean(self.regret(self.clip(point[None]))[0] <= TARGETS))


def draw_noise(noise: str, rng: np.random.Generator, count: int) -> Float[np.ndarray, "k n"]:
    """The random numbers that `add_noise` needs for `count` evaluations."""
    if noise == "uniform":
        return rng.random((2, count))
    if noise in ("outliers", "cauchy"):
        return rng.standard_cauchy((1, count)) * (rng.random(count) < 0.2)
    return rng.standard_normal((1, count))


def add_noise(key: Key, regret: Values, draws: Float[np.ndarray, "k n"]) -> Values:
    """The regret as a solver sees it."""
    match key.variant:
        case "none":
            return regret
        case "gauss":
            return regret + 0.1 * draws[0]
        case "scaled":
            return regret * np.exp(draws[0])
        case "outliers":
            return regret + draws[0]
    # BBOB's own models: moderate on f101 to f106, severe on the rest, and off below 1e-8.
    strength = 0.01 if int(key.function) <= 106 else 1.0
    match key.variant:
        case "gaussian":
            noisy = regret * np.exp(strength * draws[0])
        case "uniform":
            power = strength * (0.49 + 1 / key.dim) * draws[1]
            noisy = regret * draws[0] ** strength * np.maximum(1, (1e9 / (regret + 1e-99)) ** power)
        case "cauchy":
            noisy = regret + strength * np.maximum(0, 1000 + draws[0])
        case _:
            raise ValueError(f"noise must be one of {NOISES[key.suite]}, not {key.variant!r}.")
    return np.where(regret < 1e-8, regret, noisy + 1.01e-8)


def _noise_free_function(key: Key) -> tuple[Callable[[Points], Any], float]:
    if key.suite == "bbob":
        problem = cocoex.BareProblem("bbob", int(key.function), key.dim, key.instance)
        return problem, problem.best_value()

    from cma import bbobbenchmarks

    function, optimum = bbobbenchmarks.instantiate(int(key.function), key.instance)
    function.noise = np.copy

    def true_values(points: Points) -> Values:
        # Some of these functions take a lone point only as a vector.
        return np.atleast_1d(function.evaluate(points[0] if len(points) == 1 else points))

    return true_values, float(optimum)


def check(keys: Iterable[Key]) -> list[str]:
    """How these cases of `bbob-noisy` differ from COCO's own implementation."""
    from scipy.stats import ks_2samp

    rng, wrong = np.random.default_rng(0), []
    for key in keys:
        suite = cocoex.Suite("bbob-noisy", f"instances: {key.instance}", "")
        problem = suite.get_problem(f"bbob_noisy_f{key.function}_i{key.instance:02}_d{key.dim:02}")
        case = BBOB(key)
        points = rng.uniform(LOWER, UPPER, (3, key.dim))
        for point, regret in zip(points, case.regret(points), strict=True):
            theirs = np.array([problem(point) for _ in range(500)]) - case.optimum
            ours = add_noise(key, np.full(500, regret), draw_noise(key.variant, rng, 500))
            if key.variant == "cauchy":
                # Four draws in five are undisturbed, so the median gives the function exactly.
                # Every function of the suite occurs with this noise.
                if not np.isclose(np.median(ours), np.median(theirs), rtol=1e-9, atol=0):
                    wrong.append(f"{key}: the function differs")
                ours, theirs = ours - np.median(ours), theirs - np.median(theirs)
            if ks_2samp(ours, theirs, method="asymp").pvalue < 1e-6:
                wrong.append(f"{key}: the distribution of values differs")
        problem.free()
    return wrong
