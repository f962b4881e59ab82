"""A smooth map from all of space onto the bounds, for a search that cannot bear clipping.

It is the identity except within a margin of a bound. There a parabola levels off, reaching the
bound one margin beyond it, and farther out the map repeats as its own mirror image. So a minimum on
a bound becomes an ordinary smooth minimum. Hansen's pycma handles bounds in this way.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from randjax.core.task import Task

_MARGIN_IN_STEPS = 0.25
_MAX_MARGIN_IN_WIDTHS = 0.05


def fold(y: Float[Array, "*batch d"], task: Task) -> Float[Array, "*batch d"]:
    """The point within the bounds that `y` stands for."""
    if task.bounds is None:
        return y
    lower, upper, margin = _sides(y, task)
    low, high = lower - margin, upper + margin
    y = reflect(y, task)
    x = jnp.where(y < lower + margin, lower + margin * ((y - low) / (2 * margin)) ** 2, y)
    x = jnp.where(y > upper - margin, upper - margin * ((high - y) / (2 * margin)) ** 2, x)
    return jnp.clip(x, lower, upper)


def reflect(y: Float[Array, "*batch d"], task: Task) -> Float[Array, "*batch d"]:
    """The mirror image of `y` nearest to the box, which stands for the same point."""
    if task.bounds is None:
        return y
    lower, upper, margin = _sides(y, task)
    low, high = lower - margin, upper + margin
    period = 2 * (high - low)
    beyond = jnp.fmod(jnp.maximum(jnp.maximum(low - y, y - high), 0), period)
    beyond = jnp.minimum(beyond, period - beyond)
    return jnp.where(y < low, low + beyond, jnp.where(y > high, high - beyond, y))


def unfold(x: Float[Array, " d"], task: Task) -> Float[Array, " d"]:
    """The inverse of `fold`, after clipping `x` to the bounds."""
    if task.bounds is None:
        return x
    lower, upper = task.bounds
    margin, x = _margin(task), task.clip(x)
    y = jnp.where(x < lower + margin, lower + margin * (2 * jnp.sqrt((x - lower) / margin) - 1), x)
    return jnp.where(
        x > upper - margin, upper - margin * (2 * jnp.sqrt((upper - x) / margin) - 1), y
    )


def _margin(task: Task) -> Float[Array, " d"]:
    widest = _MAX_MARGIN_IN_WIDTHS * (task.upper - task.lower)
    if task.discrete is not None:  # The map must leave the whole numbers where they are.
        widest = jnp.where(task.discrete, jnp.minimum(widest, 0.5), widest)
    # Any positive margin serves a pinned coordinate, which is clipped in the end.
    return jnp.minimum(_MARGIN_IN_STEPS * task.scale, jnp.where(widest > 0, widest, jnp.inf))


def _sides(like: Float[Array, "*batch d"], task: Task) -> list[Float[Array, "*batch d"]]:
    return [jnp.broadcast_to(side, like.shape) for side in (task.lower, task.upper, _margin(task))]
