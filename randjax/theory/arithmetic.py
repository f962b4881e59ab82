"""Checked inputs, and counts worked out in logarithms so that no dimension overflows them."""

import math
import sys
from typing import Any

import numpy as np
from jaxtyping import Float

Logs = Float[np.ndarray, "..."] | float

# A count that is whole on paper must not be rounded up for its last bits.
ROUNDING = 1e-12


def real(name: str, value: Any, *, at_least: float | None = None) -> float:
    """Return `value` as a finite float: positive, unless `at_least` gives another limit."""
    array = np.asarray(float(value) if type(value) is int else value)
    if array.shape or array.dtype.kind not in "iuf" or not np.isfinite(array):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if at_least is None and array <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}.")
    if at_least is not None and array < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}.")
    return float(array)


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = real(name, value, at_least=-math.inf)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, got {value!r}.")
    return number


def exp_or_inf(log: float) -> float:
    """exp(log), or infinity beyond the largest float."""
    return math.exp(log) if log < math.log(sys.float_info.max) else math.inf


def count_from_log(log: float) -> int:
    """⌈exp(log)⌉, at least 1, as an integer of any size. About twelve digits are significant."""
    if log < 700:
        count = math.exp(log)
        return max(1, math.ceil(count - min(count * ROUNDING, 1e-6)))
    shift = int(log / math.log(2)) - 60
    return math.ceil(math.exp(log - shift * math.log(2))) << shift


def log_trials(log_chance: Logs, log_miss: Logs) -> Any:
    """ln of ln(miss)/ln(1 − chance): the trials after which all fail with probability `miss`."""
    # Below e^−40, −ln(1 − chance) equals chance to the last bit, and chance may underflow.
    with np.errstate(divide="ignore"):
        log_rate = np.log(-np.log1p(-np.exp(np.clip(log_chance, -40, 0))))
    return np.log(-log_miss) - np.where(log_chance < -40, log_chance, log_rate)
