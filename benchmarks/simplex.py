"""Nelder-Mead from 1,024 starts: randjax against optimistix under `vmap` and a SciPy loop.

All minimise Rosenbrock with their stopping rules off. The rates count the evaluations that the
method needs, not those that `vmap` adds by running both sides of a branch.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import optimistix
import scipy.optimize
from copies import Copy, Work, race, ratio, workers
from jaxtyping import Array, Float
from timing import compile_afresh, rosenbrock

import randjax

HEADER = ["d", "Million a second", "÷ optimistix", "÷ a SciPy loop", "Rate ÷ release"]
STARTS = 1024
SCIPY_STARTS = 16  # A loop's rate does not depend on its length.
EVALUATIONS_PER_DIM = 50


def run_randjax(budget: int, x0: Float[Array, " d"]) -> Any:
    method = randjax.NelderMead(tolerance=0)
    result = randjax.minimize(rosenbrock, x0, key=jax.random.key(0), budget=budget, method=method)
    return result.x, result.evaluations


def run_optimistix(iterations: int, x0: Float[Array, " d"]) -> Any:
    solver = optimistix.NelderMead(rtol=0, atol=0)
    solution = optimistix.minimise(
        lambda x, _: rosenbrock(x), solver, x0, max_steps=iterations, throw=False
    )
    return solution.value, solution.stats["num_steps"]


def run_scipy(budget: int, starts: Float[np.ndarray, "n d"]) -> tuple[int, int]:
    """The evaluations and iterations in all."""

    def objective(x: Float[np.ndarray, " d"]) -> float:
        return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())

    options = {"maxfev": budget, "xatol": 0, "fatol": 0}
    runs = [
        scipy.optimize.minimize(objective, x0, method="Nelder-Mead", options=options)
        for x0 in starts
    ]
    return sum(run.nfev for run in runs), sum(run.nit for run in runs)


def _starts(dim: int) -> Float[np.ndarray, "n d"]:
    return np.random.default_rng(0).uniform(-2, 2, (STARTS, dim))


def with_randjax(dim: int) -> Work:
    run = functools.partial(run_randjax, EVALUATIONS_PER_DIM * dim)
    return compile_afresh(jax.vmap(run), jax.device_put(_starts(dim)))


def with_scipy(dim: int) -> Work:
    return lambda: run_scipy(EVALUATIONS_PER_DIM * dim, _starts(dim)[:SCIPY_STARTS])[0]


def with_optimistix(dim: int) -> Work:
    """It counts only iterations, so it is credited with SciPy's evaluations for each."""
    budget = EVALUATIONS_PER_DIM * dim
    evaluations, iterations = run_scipy(budget, _starts(dim)[:SCIPY_STARTS])
    run = functools.partial(run_optimistix, round(budget * iterations / evaluations))
    work = compile_afresh(jax.vmap(run), jax.device_put(_starts(dim)))
    return lambda: work() * evaluations / iterations


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    with workers(ours, release) as (now, before):
        for dim in (2, 10):
            others = {
                "optimistix": now.enter(with_optimistix, dim),
                "scipy": now.enter(with_scipy, dim),
                "release": before.enter(with_randjax, dim) if before else None,
            }
            rates = race({"ours": now.enter(with_randjax, dim), **others})
            ratios = (ratio(rates["ours"], rates.get(name)) for name in others)
            yield [str(dim), f"{rates['ours'] / 1e6:.3g}", *ratios]
