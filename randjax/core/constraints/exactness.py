"""Noticing a noisy constraint. A repair would call it until it was lucky, and trust that value."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from randjax.checks.fields import is_traced
from randjax.checks.keys import is_key
from randjax.objectives.objective import takes_keyword

_CURE = (
    "constraints= is for exact, cheap functions of x. For a limit on something noisy that the "
    "simulation measures, add a penalty to the objective, such as 100 * max(measured - limit, 0)."
)


def check_takes_no_noise(rule: Callable[..., Any]) -> None:
    """Raise if a constraint asks for random numbers, as a noisy objective does."""
    for name in ("rng", "key"):
        if takes_keyword(rule, name):
            parameter = inspect.signature(rule).parameters[name]
            if parameter.default is parameter.empty:
                raise ValueError(f"A constraint takes {name}, so it is noisy. {_CURE}")


def check_repeat(first: np.ndarray, second: np.ndarray) -> None:
    """Raise unless two values at one point agree in the first half of their digits.

    The rest may differ in an exact function too, if threads sum it or a solver starts warm.
    """
    floats = first.dtype if jnp.issubdtype(first.dtype, jnp.floating) else float
    tolerance = float(jnp.finfo(floats).eps) ** 0.5
    a, b = first.astype(float), second.astype(float)
    if a.shape != b.shape or not np.allclose(a, b, tolerance, tolerance, equal_nan=True):
        raise ValueError(f"A constraint is noisy: it gave {a} and then {b} at one point. {_CURE}")


def check_retrace(first: ClosedJaxpr, second: ClosedJaxpr) -> None:
    """Raise if two traces differ in a constant, which is what tracing makes of NumPy's noise."""
    ones, others = _constants(first), _constants(second)
    if [np.shape(one) for one in ones] != [np.shape(other) for other in others]:
        return  # The first call has set something up, so the constants cannot be paired.
    for a, b in zip(ones, others, strict=True):
        if a is not b and np.asarray(a).tobytes() != np.asarray(b).tobytes():
            raise ValueError(f"A constraint is noisy: each call uses other numbers. {_CURE}")


def _constants(trace: ClosedJaxpr) -> list[Any]:
    inputs = (value for equation in trace.jaxpr.eqns for value in equation.invars)
    found = [*trace.consts, *(value.val for value in inputs if isinstance(value, Literal))]
    return [value for value in found if not (is_traced(value) or is_key(value))]
