"""Stored states from when each method kept the search for its scale among its own fields."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from randjax.algorithms.warm_up import WarmUpState
from randjax.core.task import Task


def warmed_up(fresh: Any, inner: Any, scale: Any, task: Task) -> Any:
    """`fresh` with its warm-up over, this `scale` found, and this state of the inner method."""
    if not isinstance(fresh, WarmUpState):
        return inner
    scale = jnp.asarray(scale, task.dtype)
    scale_range = jnp.minimum(fresh.scale_range[0], scale), jnp.maximum(fresh.scale_range[1], scale)
    return fresh._replace(
        inner=inner, warming=jnp.array(False), scale=scale, scale_range=scale_range
    )


def after_opening(
    stored: Mapping[str, np.ndarray], fresh: Any, task: Task, restore: Callable[[Any], Any]
) -> Any:
    """The stored search, which `restore` reads into a fresh inner state, with its scale.

    A run that was still looking for its scale does so again, about its lowest point.
    """
    if np.any(stored.get(".method.opening.mask", False)):
        return fresh
    inner = restore(fresh.inner if isinstance(fresh, WarmUpState) else fresh)
    return warmed_up(fresh, inner, stored.get(".method.opening.scale", task.scale), task)
