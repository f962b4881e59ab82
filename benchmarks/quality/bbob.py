"""COCO's 24 `bbob` functions, with noise on their regret. A solver is not told the noise."""

import zlib
from typing import Any

import cocoex
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

import randjax
from randjax.problems import Instance, Run

FUNCTIONS = [str(number) for number in range(1, 25)]
NOISES = ("none", "gauss", "scaled", "outliers")
_BOUNDS, _START_RADIUS = (-5.0, 5.0), 4.0
_TARGETS = np.logspace(2, -8, 51)


class BBOB(randjax.Problem):
    """Seed s is COCO's instance s. Evaluation k gets the k-th draw, so no noise can be shared."""

    black_box = True

    def __init__(self, function: str, noise: str, budget: int) -> None:
        super().__init__(name=f"f{function}", bounds=_BOUNDS)
        self.function, self.noise, self.budget = function, noise, budget

    def build(self, key: PRNGKeyArray, dim: int, run: Run) -> Instance:
        problem = cocoex.BareProblem("bbob", int(self.function), dim, run.seed)
        optimum = problem.best_value()
        seed = zlib.crc32(f"bbob {self.function} {dim} {run.seed} {self.noise}".encode())
        x0 = np.random.default_rng([seed, 0]).uniform(-_START_RADIUS, _START_RADIUS, dim)
        factors, errors = _draw(self.noise, np.random.default_rng([seed, 1]), self.budget)

        def exact(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, " n"]:
            return problem(np.ascontiguousarray(x))

        def noisy(x: Float[np.ndarray, "n d"], evaluation: Int[np.ndarray, " n"]) -> Any:
            return optimum + (exact(x) - optimum) * factors[evaluation - 1] + errors[evaluation - 1]

        return Instance(
            randjax.BlackBox(exact if self.noise == "none" else noisy, batched=True),
            x0,
            bounds=_BOUNDS,
            minimum=optimum,
            noise_free=problem,
        )

    def score(self, regret: float) -> float:
        """The share of 51 targets, from 1e2 to 1e-8, that the regret reaches."""
        return float(np.mean(regret <= _TARGETS))


def _draw(noise: str, rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each evaluation, a factor on the regret and an error to add."""
    ones, zeros = np.ones(count), np.zeros(count)
    if noise == "gauss":
        return ones, 0.1 * rng.standard_normal(count)
    if noise == "scaled":
        return np.exp(rng.standard_normal(count)), zeros
    if noise == "outliers":
        return ones, rng.standard_cauchy(count) * (rng.random(count) < 0.2)
    return ones, zeros
