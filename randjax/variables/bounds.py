"""Reading the ways in which users spell bounds."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from randjax.checks.fields import is_traced
from randjax.variables.layout import Layout


def read_bounds(bounds: Any, layout: Layout) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Return flat lower and upper bounds from `(lower, upper)` or one of SciPy's spellings."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        lower, upper = bounds.lb, bounds.ub
    elif layout.is_vector and _is_list_of_pairs(bounds, layout.dim):
        lower, upper = [pair[0] for pair in bounds], [pair[1] for pair in bounds]
    elif _length(bounds) == 2:
        lower, upper = bounds
    else:
        raise ValueError(
            "bounds must be (lower, upper), each a number or shaped like x0, or one (low, high) "
            f"pair for each of the {layout.dim} coordinates of a vector; got {bounds!r}."
        )
    return (
        layout.spread("The lower side of bounds", lower, -np.inf),
        layout.spread("The upper side of bounds", upper, np.inf),
    )


def _length(value: Any) -> int | None:
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return len(value) if is_sequence else None


def _is_list_of_pairs(bounds: Any, dim: int) -> bool:
    if _length(bounds) != dim or any(_length(pair) != 2 for pair in bounds):
        return False
    return dim != 2 or _two_by_two_means_pairs(bounds)


def _two_by_two_means_pairs(bounds: Any) -> bool:
    """In two dimensions, `(lower, upper)` and SciPy's pairs have the same shape."""
    if isinstance(bounds, list | tuple) and all(hasattr(side, "shape") for side in bounds):
        return False
    if isinstance(bounds, tuple) and not any(isinstance(side, tuple) for side in bounds):
        return False
    if not is_traced(bounds):
        (a, b), (c, d) = np.array(bounds, float)  # None reads as NaN
        # Nobody pins every coordinate, so a reading that does is not the one meant.
        if np.array_equal([a, b], [c, d], equal_nan=True):
            return True
        if np.array_equal([a, c], [b, d], equal_nan=True):
            return False
        if isinstance(bounds[0], tuple) and isinstance(bounds, list) and (a > c or b > d):
            return True
    (a, b), (c, d) = bounds
    raise ValueError(
        f"bounds={bounds!r} is ambiguous in two dimensions. Spell it as (lower, upper) with a "
        f"list for each side: ([{a}, {c}], [{b}, {d}]) if you gave a (low, high) pair for each "
        f"coordinate, or ([{a}, {b}], [{c}, {d}]) if you gave the two corners."
    )
