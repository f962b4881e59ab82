"""The `project` option of stochastic approximation: a box, or a function of the iterate."""

import inspect
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from randjax.checks.fields import is_traced


def read_projection(project: Any) -> Any:
    """Return `None`, the function, or the box as two arrays."""
    if project is None or callable(project):
        return project
    try:
        lower, upper = (
            jnp.asarray(side, float) if is_traced(side) else np.asarray(side, float)
            for side in project
        )
    except (TypeError, ValueError):
        raise ValueError(
            "project must be (lower, upper), each a number or a flat vector, or a function of the "
            f"flat iterate; got {project!r}."
        ) from None
    return lower, upper


def check_projection(project: Any, dim: int) -> None:
    """Raise unless a box has the right shape and is not empty."""
    if not isinstance(project, tuple):
        return
    lower, upper = project
    if {lower.shape, upper.shape} - {(), (dim,)}:
        raise ValueError(
            f"project has sides of shapes {lower.shape} and {upper.shape}, but x0 has {dim} "
            "coordinates. Give each side as one number, or one for each coordinate."
        )
    if not is_traced(project) and not np.all(lower <= upper):
        raise ValueError(f"project must have lower <= upper, got {lower} and {upper}.")


def apply_projection(project: Any, x: Float[Array, " d"], n: Int[Array, ""]) -> Float[Array, " d"]:
    """Project the iterate of step `n`."""
    if project is None:
        return x
    if isinstance(project, tuple):
        return jnp.clip(x, *project)
    projected = jnp.asarray(_call(project, x, n.astype(x.dtype)), x.dtype)
    if projected.shape != x.shape:
        raise ValueError(f"project must return a vector of shape {x.shape}, got {projected.shape}.")
    return projected


def _call(project: Callable[..., Any], x: Array, n: Array) -> Any:
    """Pass `n` only if it is asked for: optax's projections have optional second parameters."""
    try:
        signature = inspect.signature(project)
    except ValueError:
        return project(x)
    if "n" in signature.parameters:
        return project(x, n=n)
    try:
        signature.bind(x)
    except TypeError:
        return project(x, n)
    return project(x)
