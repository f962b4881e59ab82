"""COCO's `bbob` and `bbob-noisy` suites, as a randjax plugin.

The problems are `f1` to `f24` and `f101` to `f130`.
"""

from randjax_coco.problem import PROBLEMS, CocoProblem

__all__ = list(PROBLEMS)

RANDJAX_INTERFACE = 1


def __getattr__(name: str) -> CocoProblem:
    if name not in PROBLEMS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return PROBLEMS[name]
