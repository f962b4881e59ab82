"""Reading the numbers that ordinary Python hands back."""

import math
import sys
from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.objectives.objective import describe


def as_float(value: Any) -> float:
    """One real number. A masked or missing one is NaN."""
    if isinstance(value, float | int):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    if hasattr(value, "__float__") and not hasattr(value, "shape"):  # Decimal, Fraction
        return float(value)
    array = real_array(value)
    if array is None or array.size != 1:
        raise TypeError(
            f"The objective must return one real number, but returned {describe(value)}."
        )
    return float(array.item())


def real_array(values: Any) -> Float[np.ndarray, "..."] | None:
    """`values` in float64, with NaN for masked and missing entries; `None` if they are not real."""
    if isinstance(values, list | tuple):
        values = [_filled(item) for item in values]
    try:
        array = np.asarray(_filled(values))
    except ValueError:  # ragged
        return None
    # NumPy files bfloat16 and its like under "V".
    is_real = array.dtype.kind in "biuf" or "float" in array.dtype.name
    return array.astype(float) if is_real else None


def _filled(value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray) and value.dtype.kind in "biuf":
        return np.ma.filled(value.astype(float), np.nan)
    pandas = sys.modules.get("pandas")
    return math.nan if value is getattr(pandas, "NA", math.nan) else value
