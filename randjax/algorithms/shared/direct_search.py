"""What the pattern search and the simplex search have in common."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.checks.fields import is_traced
from randjax.core.task import Task

# With no finite value yet, a search looks at other distances this many times before it gives up.
BLIND_ROUNDS = 12


def negligible(step: Float[Array, " d"], x: Float[Array, " d"], task: Task) -> Bool[Array, ""]:
    """Whether a step from `x` is lost in rounding. Near zero, `scale` sets the floor."""
    epsilon = float(jnp.finfo(task.dtype).eps)
    return jnp.all(jnp.abs(step) <= epsilon * jnp.abs(x) + epsilon**1.5 * task.scale)


def rows_field() -> Any:
    """Declare an optional hyperparameter that is a matrix of flat points or directions."""
    return eqx.field(default=None, converter=_as_rows, kw_only=True)


def check_rows(name: str, rows: Any) -> None:
    """Raise unless `rows` is `None` or a finite matrix."""
    if rows is None:
        return
    is_matrix = eqx.is_inexact_array(rows) and rows.ndim == 2 and rows.size > 0
    if not (is_matrix and (is_traced(rows) or np.isfinite(rows).all())):
        raise ValueError(
            f"{name} must be a matrix of finite numbers, with one column for each coordinate; "
            f"got {rows!r}."
        )


def _as_rows(rows: Any) -> Any:
    if rows is None:
        return None
    try:
        return 1.0 * jnp.asarray(rows) if is_traced(rows) else np.array(rows, np.float64)
    except (TypeError, ValueError):
        return rows  # `check_rows` knows the field's name, so it reports this.
