"""The end of a noisy search on a function that proves to be quadratic far around its minimum.

The error of a fitted minimum falls with the width of the samples, as long as the quadratic holds.
So the finish samples much more widely than the search did, and averages the fitted minima. It is
given up as soon as the residuals are larger than the noise between repeats can explain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.auto.quadratic_model import Advice
from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.core.task import Task
from randjax.core.trees import select

_WIDEST_IN_STEPS, _WIDEST_IN_WIDTHS = 4.0, 1 / 5
_MAX_ZOOM = 8.0


class Finish(NamedTuple):
    """A finish that is yet to be tried, under way, or given up.

    Attributes:
        gaussian: The wide distribution. Its mean is the average of the fitted minima.
        age: The batches so far.
        widened: The age at which the distribution last grew.
        fits: The fits since then.
        residual: Their mean residual variance.
        noise: The mean variance between repeats.
        level: The mean value of the repeated point.
    """

    gaussian: Gaussian
    active: Bool[Array, ""]
    age: Int[Array, ""]
    widened: Int[Array, ""]
    fits: Float[Array, ""]
    residual: Float[Array, ""]
    noise: Float[Array, ""]
    level: Float[Array, ""]


def untried(gaussian: Gaussian) -> Finish:
    """A finish that has not begun."""
    zero, never = jnp.zeros_like(gaussian.step_size), jnp.int32(0)
    return Finish(gaussian, jnp.array(False), never, never, zero, zero, zero, zero)


def begin(gaussian: Gaussian, x: Float[Array, " d"], advice: Advice, task: Task) -> Finish:
    """Widen the search's distribution around the point `x`."""
    step_size = gaussian.step_size * _zoom(gaussian, advice, task)
    return untried(gaussian._replace(mean=x, step_size=step_size))._replace(active=jnp.array(True))


def observe(finish: Finish, value: Array, gap: Array) -> Finish:
    """Note one more value of the repeated point, and its gap to the one before."""
    gaps, finite = finish.age.astype(value.dtype), jnp.isfinite(value)
    return finish._replace(
        active=finish.active & finite,
        age=finish.age + 1,
        noise=jnp.where(gaps > 0, finish.noise + (gap**2 / 2 - finish.noise) / gaps, 0),
        level=finish.level + jnp.where(finite, value - finish.level, 0) / (gaps + 1),
    )


def absorb(finish: Finish, advice: Advice, task: Task) -> Finish:
    """Average in a fit's minimum, widen further, or give up."""
    gaussian, fits = finish.gaussian, finish.fits + 1
    residual = finish.residual + (advice.residual - finish.residual) / fits
    # Some three standard errors of the ratio of two variances.
    tolerance = 1.25 * jnp.exp(4.5 / jnp.sqrt(finish.age.astype(task.dtype)))
    is_quadratic = residual < tolerance * finish.noise
    has_minimum = (advice.zoom > 0) & (advice.zoom < 1) & task.contains(advice.point)
    move = jnp.where(has_minimum, advice.point - gaussian.mean, 0) / fits
    # Reshaping at a falling rate keeps the fits' errors from adding up.
    factor = gaussian.factor + (advice.factor - gaussian.factor) / fits
    gaussian = gaussian._replace(mean=gaussian.mean + move, factor=factor)

    zoom = _zoom(gaussian, advice, task)
    widens = (finish.fits == 0) & (zoom > 1.5)
    wider = finish._replace(
        gaussian=gaussian._replace(step_size=gaussian.step_size * zoom), widened=finish.age
    )
    finish = select(widens, wider, finish._replace(gaussian=gaussian, fits=fits, residual=residual))
    # Once a minimum is established, a single fit that misses it is put down to chance.
    return finish._replace(
        active=finish.active & is_quadratic & (has_minimum | widens | (fits > 3))
    )


def _zoom(gaussian: Gaussian, advice: Advice, task: Task) -> Float[Array, ""]:
    """The factor that makes the samples rise `budget / 8d` times the noise above the minimum.

    At that width, a misfit too small to detect biases the answer less than the narrow search
    would err with the whole budget.
    """
    rise = jnp.maximum(task.budget.astype(task.dtype) / (8 * task.dim), 2 * task.dim)
    signal = jnp.maximum(1 / advice.unexplained - 1, 0.1)
    wanted = jnp.sqrt(rise / jnp.sqrt(signal * task.dim / 2))
    width = jnp.where(task.lower < task.upper, task.upper - task.lower, jnp.inf) / task.scale
    widest = jnp.minimum(_WIDEST_IN_WIDTHS * jnp.min(width), _WIDEST_IN_STEPS)
    return jnp.clip(jnp.minimum(wanted, widest / gaussian.step_size), 1, _MAX_ZOOM)
