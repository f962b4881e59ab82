"""The 53 smooth problems of Moré and Wild (2009), from optimagic, as a randjax plugin."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import optimagic
from jaxtyping import Float

import randjax
from randjax.problems import Suite

RANDJAX_INTERFACE = 1

# optimagic adds this one, in 100 dimensions, to the paper's set.
_NOT_IN_THE_PAPER = "brown_almost_linear_medium"


def _sum_of_squares(residuals: Callable[..., Any], x: Float[np.ndarray, " d"]) -> float:
    with np.errstate(all="ignore"):  # Far from the start, several of them overflow.
        return float(np.sum(np.square(residuals(x))))


def _problem(name: str, source: dict[str, Any]) -> randjax.Problem:
    fn = functools.partial(_sum_of_squares, source["noise_free_fun"])
    minimum, solution = source["solution"]["value"], source["solution"]["params"]
    if solution is not None and np.isfinite(solution).all():
        minimum = min(minimum, fn(solution))  # Some of the tabulated minima are rounded up.
    problem = randjax.Problem(
        randjax.BlackBox(fn),
        name=f"more_wild/{name}",
        x0=np.array(source["inputs"]["params"], float),
        minimum=minimum,
    )
    problem.__doc__ = f"{name.replace('_', ' ').capitalize()}, as a sum of squares."
    return problem


PROBLEMS = {
    name: _problem(name, source)
    for name, source in optimagic.get_benchmark_problems("more_wild").items()
    if name != _NOT_IN_THE_PAPER
}
suite = Suite(
    [problem.name for problem in PROBLEMS.values()],
    summary="Moré and Wild's least-squares problems, in 2 to 12 dimensions.",
)


def __getattr__(name: str) -> randjax.Problem:
    if name not in PROBLEMS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return PROBLEMS[name]
