"""COCO's `bbob`, `bbob-noisy`, `bbob-mixint` and `bbob-constrained` suites, as a randjax plugin.

The problems are `f1` to `f24`, `f101` to `f130`, `mixint_f1` to `mixint_f24`, and `constrained_f1`
to `constrained_f54`.
"""

from randjax.problems import Problem, Suite
from randjax_coco.problem import PROBLEMS
from randjax_coco.restricted import CONSTRAINED, MIXED

_ALL: dict[str, Problem] = {**PROBLEMS, **MIXED, **CONSTRAINED}

__all__ = ["bbob", "bbob_constrained", "bbob_mixint", "bbob_noisy", *_ALL]

RANDJAX_INTERFACE = 1

bbob = Suite(
    [problem.name for problem in PROBLEMS.values() if problem.suite == "bbob"],
    summary="COCO's functions without noise.",
)
bbob_noisy = Suite(
    [problem.name for problem in PROBLEMS.values() if problem.suite == "bbob-noisy"],
    summary="COCO's functions with Gaussian, uniform or Cauchy noise of their own.",
)
bbob_mixint = Suite(
    [problem.name for problem in MIXED.values()],
    summary="COCO's functions with integers for four fifths of the variables.",
)
bbob_constrained = Suite(
    [problem.name for problem in CONSTRAINED.values()],
    summary="COCO's functions with inequality constraints.",
)


def __getattr__(name: str) -> Problem:
    if name not in _ALL:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _ALL[name]
