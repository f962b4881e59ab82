"""A smooth map from all of space onto the bounds, so that a Gaussian search needs no repairs.

It is the identity well inside the bounds, a parabola within a margin of each, and a mirror image
beyond. An optimum on a bound thereby becomes an ordinary smooth minimum. The idea is that of
pycma's `BoundTransform`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from randjax.core.task import Task

_MARGIN_IN_STEPS = 0.15


def fold(free: Float[Array, "*batch d"], task: Task) -> Float[Array, "*batch d"]:
    """The feasible points that free ones stand for."""
    if task.bounds is None:
        return free
    lower, upper, margin = (jnp.broadcast_to(side, free.shape) for side in _sides(task))
    low, high = lower - margin, upper + margin
    # Two reflections reach three widths of the box, and samples are kept narrower than that.
    free = jnp.where(free < low, 2 * low - free, free)
    free = jnp.clip(jnp.where(free > high, 2 * high - free, free), low, high)
    x = jnp.where(free < lower + margin, lower + margin * ((free - low) / (2 * margin)) ** 2, free)
    x = jnp.where(free > upper - margin, upper - margin * ((high - free) / (2 * margin)) ** 2, x)
    return jnp.where(lower < upper, x, lower)


def unfold(x: Float[Array, " d"], task: Task) -> Float[Array, " d"]:
    """The free point nearest to the box that `fold` takes to a feasible `x`."""
    if task.bounds is None:
        return x
    lower, upper, margin = _sides(task)
    free = jnp.where(x < lower + margin, lower + margin * (_root(x - lower, margin) - 1), x)
    free = jnp.where(x > upper - margin, upper - margin * (_root(upper - x, margin) - 1), free)
    return jnp.where(lower < upper, free, x)


def _root(distance: Float[Array, " d"], margin: Float[Array, " d"]) -> Float[Array, " d"]:
    return 2 * jnp.sqrt(jnp.maximum(distance / margin, 0))


def _sides(task: Task) -> tuple[Array, Array, Array]:
    width = jnp.where(task.lower < task.upper, task.upper - task.lower, jnp.inf)
    return task.lower, task.upper, jnp.minimum(_MARGIN_IN_STEPS * task.scale, width / 20)
