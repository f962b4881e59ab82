"""COCO's `bbob` and `bbob-noisy` suites, as a randjax plugin.

The problems are `f1` to `f24` and `f101` to `f130`.
"""

from randjax.problems import Suite
from randjax_coco.problem import PROBLEMS, CocoProblem

__all__ = ["bbob", "bbob_noisy", *PROBLEMS]

RANDJAX_INTERFACE = 1

bbob = Suite(
    [problem.name for problem in PROBLEMS.values() if problem.suite == "bbob"],
    summary="COCO's functions without noise.",
)
bbob_noisy = Suite(
    [problem.name for problem in PROBLEMS.values() if problem.suite == "bbob-noisy"],
    summary="COCO's functions with Gaussian, uniform or Cauchy noise of their own.",
)


def __getattr__(name: str) -> CocoProblem:
    if name not in PROBLEMS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return PROBLEMS[name]
