"""Questions about traced programs."""

from collections.abc import Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

# Run on values that a condition was meant to keep from them, these may hang or raise.
_RISKY = {"while", "pure_callback", "ffi_call"}


def equations(program: Any) -> Iterator[Any]:
    """Every equation of a program, with those of the programs inside it."""
    for equation in getattr(program, "jaxpr", program).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def is_safe_to_run(program: Any) -> bool:
    """Whether running a program and dropping its result can only cost time."""
    names = {equation.primitive.name for equation in equations(program)}
    return not program.effects and not names & _RISKY


def guards(program: Any) -> int:
    """The number of conditions that keep an unsafe branch from running."""
    conditions = (equation for equation in equations(program) if equation.primitive.name == "cond")
    return sum(not all(map(is_safe_to_run, cond.params["branches"])) for cond in conditions)
