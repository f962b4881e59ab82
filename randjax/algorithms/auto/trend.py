"""A quadratic fitted to a long window of an evolution's noisy samples, which the run follows.

Noise spoils the ranks within a batch, but a fit to many batches averages it away. The fit is to
the logarithm of each value's height above the lowest. So noise that grows with the value weighs
the same everywhere, and a steep wall does not outweigh the valley beside it.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.algorithms.auto import quadratic
from randjax.algorithms.auto.curvature import Adviser
from randjax.algorithms.auto.run import Run
from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# The window grows as d³, and in twenty dimensions the fit gains nothing.
_MAX_DIM = 12
# In points for each coefficient: the window, the least for a fit, and those between two fits.
_WINDOW, _FEWEST, _FRESH = 16, 4, 2.5
# A point counts half if its squared distance is so many times that of a typical sample.
_FAR = 6.0
# Shares of a typical height: that given to the lowest value, and the least that a fit predicts.
_MARGIN, _LOWEST_FIT = 0.1, 0.1
_ITERATIONS = 3


def window(dim: int) -> int:
    """How many points to remember. None in too many dimensions."""
    return _WINDOW * quadratic.count_terms(dim) if dim <= _MAX_DIM else 0


def is_due(run: Run, rows: int) -> Bool[Array, ""]:
    """Whether to fit after this batch."""
    period = math.ceil(_FRESH * quadratic.count_terms(len(run.answer)) / rows)
    return run.noisy & (run.age % period == 0)


@jax.default_matmul_precision("highest")
def follow(
    gaussian: Gaussian,
    adviser: Adviser,
    floor: Float[Array, ""],
    noisiness: Float[Array, ""],
    task: Task,
) -> Gaussian:
    """Move towards the fit's minimum and take on its shape. No value lies below `floor`.

    No probe could test the move, so it is no longer than a typical sample. It is shorter the more
    the ranks still say: in a lopsided bowl the fit's minimum is off, and theirs is not.
    """
    z = quadratic.whiten(adviser.points, gaussian, task)
    gradient, hessian, doubt = _fit(z, adviser.values - floor)
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    curvatures = jnp.maximum(curvatures, 0) + doubt
    newton = -(gradient @ axes) / curvatures
    newton *= jnp.minimum(noisiness, 1) / jnp.maximum(jnp.linalg.norm(newton) / task.dim**0.5, 1)
    mean = gaussian.mean + gaussian.step_size * task.scale * (gaussian.factor @ (axes @ newton))
    factor = quadratic.bend(gaussian.factor, curvatures, axes, 1.0)
    sound = jnp.isfinite(jnp.sum(mean) + jnp.sum(factor))
    return select(sound, gaussian._replace(mean=mean, factor=factor), gaussian)


def _fit(z: Float[Array, "d n"], heights: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """Gauss-Newton from a round bowl: the gradient, the Hessian and its diagonal's standard error.

    The error is NaN if there are too few points.
    """
    dim, known = len(z), jnp.isfinite(heights)
    z = jnp.where(known[None], z, 0)
    distances = jnp.mean(z**2, axis=0)
    weights = jnp.where(known, 1 / (1 + (distances / _FAR) ** 2), 0)
    bowl, roots, terms = 1 + distances, jnp.sqrt(weights), quadratic.terms(z)
    heights = jnp.where(known, heights, 1)
    heights += _MARGIN * _geometric_mean(heights, weights)
    heights /= _geometric_mean(heights / bowl, weights)
    squares = jnp.eye(len(terms), dim, -1 - dim, z.dtype)

    def improve(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        predicted = last[0]
        design, errors = terms * (roots / predicted)[None], roots * jnp.log(heights / predicted)
        solved = quadratic.solve(design, jnp.column_stack([design @ (roots + errors), squares]))
        variances = jnp.sum(squares * solved[:, 1:], axis=0) * (errors @ errors) / jnp.sum(weights)
        fitted = solved[:, 0]
        return jnp.maximum(fitted @ terms, _LOWEST_FIT * bowl), fitted, jnp.sqrt(variances).mean()

    _, fitted, doubt = jax.lax.fori_loop(0, _ITERATIONS, improve, (bowl, terms[:, 0], bowl[0]))
    sound = jnp.isfinite(jnp.sum(fitted)) & (jnp.sum(weights) > _FEWEST * len(terms))
    derivatives = quadratic.derivatives(jnp.where(sound, fitted, 0), dim)
    return *derivatives, jnp.where(sound, doubt, jnp.nan)


def _geometric_mean(numbers: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Of those that are positive."""
    logs = jnp.log(jnp.where(numbers > 0, numbers, 1))
    return jnp.exp(jnp.average(logs, weights=jnp.where(numbers > 0, weights, 0)))
