"""One COCO function as a black-box problem."""

from collections.abc import Callable
from typing import Any

import cocoex
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import randjax
from randjax.problems import Instance, Run
from randjax_coco.session import Point, Session, instance_number, suite_of_one

DIMS = (2, 3, 5, 10, 20, 40)
BOUNDS = (-5.0, 5.0)
START_RADIUS = 4.0
_MAX_SKIPPED_DRAWS = 10_000

BBOB = (
    "Sphere",
    "Separable ellipsoid",
    "Separable Rastrigin",
    "Büche-Rastrigin",
    "Linear slope",
    "Attractive sector",
    "Step ellipsoid",
    "Rosenbrock",
    "Rotated Rosenbrock",
    "Ellipsoid",
    "Discus",
    "Bent cigar",
    "Sharp ridge",
    "Different powers",
    "Rastrigin",
    "Weierstrass",
    "Schaffer F7, condition 10",
    "Schaffer F7, condition 1000",
    "Griewank-Rosenbrock",
    "Schwefel",
    "Gallagher, 101 peaks",
    "Gallagher, 21 peaks",
    "Katsuura",
    "Lunacek bi-Rastrigin",
)
_NOISY = [
    f"{BBOB[number - 1]}, with {strength} {law} noise"
    for strength, numbers in (("moderate", (1, 8)), ("severe", (1, 8, 7, 10, 14, 17, 19, 21)))
    for number in numbers
    for law in ("Gaussian", "uniform", "Cauchy")
]


class CocoProblem(randjax.Problem):
    """A function of a COCO suite. Seed s runs COCO's instance s + 1, from a start in ±4."""

    black_box = True

    def __init__(self, suite: str, number: int, title: str) -> None:
        super().__init__(name=f"coco/{suite}/f{number}", bounds=BOUNDS, dim=DIMS)
        self.__doc__ = f"{title}."
        self.suite = suite
        self.number = number
        self.lockstep = suite == "bbob"  # The noisy functions all draw from one stream.

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        instance = instance_number(run)
        rng = np.random.default_rng(jax.random.key_data(key).tolist())
        x0 = rng.uniform(-START_RADIUS, START_RADIUS, dim)
        noisy = self.suite == "bbob-noisy"
        truth = _noisy_truth if noisy else _bbob_truth
        noise_free, minimum, minimizer = truth(self.number, dim, instance)

        suite = suite_of_one(self.suite, self.number % 100, dim, instance)
        if noisy:
            # A new suite rewinds COCO's one noise stream, which would give each seed equal noise.
            with suite.get_problem(0) as unobserved:
                for _ in range(rng.integers(_MAX_SKIPPED_DRAWS)):
                    unobserved(x0)
        session = Session(suite, self.suite, run)
        return Instance(
            randjax.BlackBox(session.noisy if noisy else session.evaluate),
            x0,
            bounds=BOUNDS,
            minimum=minimum,
            minimizer=minimizer,
            noise_free=lambda x: float(noise_free(x)) if np.isfinite(x).all() else np.nan,
            close=session.close,
        )


def _bbob_truth(number: int, dim: int, instance: int) -> tuple[Callable[..., Any], float, Point]:
    function = cocoex.BareProblem("bbob", number, dim, instance)
    return function, function.best_value(), np.array(function.best_parameter())


def _noisy_truth(number: int, dim: int, instance: int) -> tuple[Callable[..., Any], float, Point]:
    """COCO hides a noisy problem's true value, so it comes from BBOB's Python version."""
    from cma import bbobbenchmarks

    function, minimum = bbobbenchmarks.instantiate(number, instance)
    function.noise = np.copy
    function.evaluate(np.zeros(dim))  # It places its optimum once it knows the dimension.
    return function.evaluate, float(minimum), np.array(function.xopt)


PROBLEMS = {
    f"f{number}": CocoProblem(suite, number, title)
    for suite, first, titles in (("bbob", 1, BBOB), ("bbob-noisy", 101, _NOISY))
    for number, title in enumerate(titles, first)
}
