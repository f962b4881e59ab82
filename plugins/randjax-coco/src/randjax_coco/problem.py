"""One COCO function as a black-box problem."""

from collections.abc import Callable
from typing import Any

import cocoex
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

import randjax
from randjax.problems import Instance, Run
from randjax_coco.log import Log

_Point = Float[np.ndarray, " d"]

_DIMS = (2, 3, 5, 10, 20, 40)
_BOUNDS = (-5.0, 5.0)
_START_RADIUS = 4.0
_MAX_SKIPPED_DRAWS = 10_000

_BBOB = (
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
    f"{_BBOB[number - 1]}, with {strength} {law} noise"
    for strength, numbers in (("moderate", (1, 8)), ("severe", (1, 8, 7, 10, 14, 17, 19, 21)))
    for number in numbers
    for law in ("Gaussian", "uniform", "Cauchy")
]


class CocoProblem(randjax.Problem):
    """A function of a COCO suite. Seed s runs COCO's instance s + 1, from a start in ±4."""

    black_box = True

    def __init__(self, suite: str, number: int, title: str) -> None:
        super().__init__(name=f"coco/{suite}/f{number}", bounds=_BOUNDS, dim=_DIMS)
        self.__doc__ = f"{title}."
        self.suite = suite
        self.number = number

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        # COCO ends the process on a number that it does not like.
        if not isinstance(run.seed, int | np.integer) or not 0 <= run.seed < 100_000:
            raise ValueError(f"seed must be a whole number from 0 to 99,999, got {run.seed!r}.")
        instance = int(run.seed) + 1
        rng = np.random.default_rng(jax.random.key_data(key).tolist())
        x0 = rng.uniform(-_START_RADIUS, _START_RADIUS, dim)
        noisy = self.suite == "bbob-noisy"
        truth = _noisy_truth if noisy else _bbob_truth
        noise_free, minimum, minimizer = truth(self.number, dim, instance)

        index = self.number % 100
        suite = cocoex.Suite(
            self.suite, f"instances: {instance}", f"dimensions: {dim} function_indices: {index}"
        )
        if noisy:
            # A new suite rewinds COCO's one noise stream, which would give each seed equal noise.
            with suite.get_problem(0) as unobserved:
                for _ in range(rng.integers(_MAX_SKIPPED_DRAWS)):
                    unobserved(x0)
        session = _Session(suite, self.suite, run)
        return Instance(
            randjax.BlackBox(session.noisy if noisy else session.evaluate),
            x0,
            bounds=_BOUNDS,
            minimum=minimum,
            minimizer=minimizer,
            noise_free=lambda x: float(noise_free(x)) if np.isfinite(x).all() else np.nan,
            close=session.close,
        )


class _Session:
    """An open COCO problem, which counts and logs each call."""

    def __init__(self, suite: Any, suite_name: str, run: Run) -> None:
        self._suite = suite  # The problem points into it.
        self._problem = suite.get_problem(0)
        self._log = None
        if run.folder is not None:
            self._log = Log(self._problem, suite_name, run.method or "method", run.folder)

    def evaluate(self, x: _Point) -> float:
        if self._problem is None:
            raise ValueError("This COCO instance is closed. Make another with problem.instance.")
        return float(self._problem(x))

    def noisy(self, x: _Point, rng: np.random.Generator | None = None) -> float:
        """COCO draws the noise itself; taking `rng` tells randjax that there is some."""
        return self.evaluate(x)

    def close(self) -> None:
        problem, self._problem = self._problem, None
        if problem is not None:
            problem.free()
            if self._log is not None:
                self._log.publish()


def _bbob_truth(number: int, dim: int, instance: int) -> tuple[Callable[..., Any], float, _Point]:
    function = cocoex.BareProblem("bbob", number, dim, instance)
    return function, function.best_value(), np.array(function.best_parameter())


def _noisy_truth(number: int, dim: int, instance: int) -> tuple[Callable[..., Any], float, _Point]:
    """COCO hides a noisy problem's true value, so it comes from BBOB's Python version."""
    from cma import bbobbenchmarks

    function, minimum = bbobbenchmarks.instantiate(number, instance)
    function.noise = np.copy
    function.evaluate(np.zeros(dim))  # It places its optimum once it knows the dimension.
    return function.evaluate, float(minimum), np.array(function.xopt)


PROBLEMS = {
    f"f{number}": CocoProblem(suite, number, title)
    for suite, first, titles in (("bbob", 1, _BBOB), ("bbob-noisy", 101, _NOISY))
    for number, title in enumerate(titles, first)
}
