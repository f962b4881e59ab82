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
from jaxtyping import Array, Float
from timing import compile_afresh, interleave, print_table, rosenbrock

import randjax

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


def rows() -> Iterator[list[str]]:
    for dim in (2, 10):
        budget = EVALUATIONS_PER_DIM * dim
        starts = jax.random.uniform(jax.random.key(0), (STARTS, dim), minval=-2, maxval=2)
        loop = functools.partial(run_scipy, budget, np.asarray(starts[:SCIPY_STARTS], float))
        # optimistix counts only iterations, so it is credited with SciPy's evaluations for each.
        evaluations, iterations = loop()
        steps = round(budget * iterations / evaluations)
        ours, _ = compile_afresh(jax.vmap(functools.partial(run_randjax, budget)), starts)
        peer, _ = compile_afresh(jax.vmap(functools.partial(run_optimistix, steps)), starts)
        counts = {
            "ours": int(ours()[1].sum()),
            "optimistix": int(peer()[1].sum()) * evaluations / iterations,
            "scipy": evaluations,
        }
        times = interleave({"ours": ours, "optimistix": peer, "scipy": loop}, rounds=5)
        rate, *others = (counts[name] / times[name] / 1e6 for name in times)
        yield [str(dim), f"{rate:.3g}", *(f"{other:.3g} ({rate / other:.1f}×)" for other in others)]


def main() -> None:
    print_table(["d", "`nelder_mead`, M/s", "optimistix, M/s", "SciPy, M/s"], rows())


if __name__ == "__main__":
    main()
