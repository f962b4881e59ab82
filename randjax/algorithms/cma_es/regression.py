"""A quadratic fitted to a long window of noisy samples, which the run follows.

Noise spoils the ranks within a batch, but a fit to many batches averages it away. The fit is to
the logarithm of each value's height above the lowest. So noise that grows with the value weighs
the same everywhere, and a steep wall does not outweigh the valley beside it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.cma_es.gaussian import Gaussian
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


class Window(NamedTuple):
    """The latest samples, newest first, in free coordinates. Empty and rejected rows are `inf`.

    Attributes:
        floor: The lowest value of the run.
    """

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    floor: Float[Array, ""]


def begin(gaussian: Gaussian, task: Task) -> Window | None:
    """An empty window, or `None` where no fit is made."""
    # Rounded or repaired points are not where the distribution put them.
    if task.dim > _MAX_DIM or not task.is_plain or gaussian.factor.ndim == 1:
        return None
    points = jnp.zeros((_WINDOW * _count_terms(task.dim), task.dim), task.dtype)
    return Window(points, points[:, 0] + jnp.inf, points[0, 0] + jnp.inf)


def remember(window: Window, points: Float[Array, "b d"], values: Float[Array, " b"]) -> Window:
    """Replace the oldest samples."""
    size = len(window.values)
    return Window(
        jnp.concatenate([points, window.points])[:size],
        jnp.concatenate([values, window.values])[:size],
        jnp.minimum(window.floor, jnp.min(values)),
    )


def is_due(age: Int[Array, ""], rows: int, dim: int) -> Bool[Array, ""]:
    """Whether to fit after so many batches."""
    return age % math.ceil(_FRESH * _count_terms(dim) / rows) == 0


@jax.default_matmul_precision("highest")
def follow(
    gaussian: Gaussian,
    window: Window,
    noisiness: Float[Array, ""],
    task: Task,
) -> Gaussian:
    """Move towards the fit's minimum and take on its shape.

    No probe could test the move, so it is no longer than a typical sample. It is shorter the more
    the ranks still say: in a lopsided bowl the fit's minimum is off, and theirs is not.
    """
    steps = (window.points - gaussian.mean[None]) / (gaussian.step_size * task.scale)[None]
    z = jnp.linalg.solve(gaussian.factor, steps.T)  # In these the samples are standard normal.
    gradient, hessian, error = _fit(z, window.values - window.floor)
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    curvatures = jnp.maximum(curvatures, 0) + error
    newton = -(gradient @ axes) / curvatures
    newton *= jnp.minimum(noisiness, 1) / jnp.maximum(jnp.linalg.norm(newton) / task.dim**0.5, 1)
    mean = gaussian.mean + gaussian.step_size * task.scale * (gaussian.factor @ (axes @ newton))
    # The factor keeps its volume, and goes a bounded way towards the inverse Hessian's shape.
    logs = jnp.log(curvatures)
    logs = jnp.clip(logs - jnp.mean(logs), -2, 2)
    factor = gaussian.factor @ ((axes * jnp.exp((jnp.mean(logs) - logs) / 2)[None]) @ axes.T)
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
    bowl, roots, crossed = 1 + distances, jnp.sqrt(weights), np.triu_indices(dim, 1)
    terms = jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 / 2, z[crossed[0]] * z[crossed[1]]])
    heights = jnp.where(known, heights, 1)
    heights += _MARGIN * _geometric_mean(heights, weights)
    heights /= _geometric_mean(heights / bowl, weights)
    squares = jnp.eye(len(terms), dim, -1 - dim, z.dtype)

    def improve(_: Array, last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        predicted = last[0]
        design, errors = terms * (roots / predicted)[None], roots * jnp.log(heights / predicted)
        solved = _solve(design, jnp.column_stack([design @ (roots + errors), squares]))
        variances = jnp.sum(squares * solved[:, 1:], axis=0) * (errors @ errors) / jnp.sum(weights)
        fitted = solved[:, 0]
        return jnp.maximum(fitted @ terms, _LOWEST_FIT * bowl), fitted, jnp.sqrt(variances).mean()

    _, fitted, error = jax.lax.fori_loop(0, _ITERATIONS, improve, (bowl, terms[:, 0], bowl[0]))
    sound = jnp.isfinite(jnp.sum(fitted)) & (jnp.sum(weights) > _FEWEST * len(terms))
    _, gradient, diagonal, mixed = jnp.split(jnp.where(sound, fitted, 0), [1, 1 + dim, 1 + 2 * dim])
    upper = jnp.zeros((dim, dim), z.dtype).at[crossed].set(mixed)
    return gradient, jnp.diag(diagonal) + upper + upper.T, jnp.where(sound, error, jnp.nan)


def _solve(design: Float[Array, "t n"], right: Float[Array, "t k"]) -> Float[Array, "t k"]:
    """The inverse of the design's Gram matrix, times `right`. Terms that are zero do no harm."""
    limits, gram = jnp.finfo(design.dtype), design @ design.T
    balance = jax.lax.rsqrt(jnp.diag(gram) + float(limits.tiny) ** 0.5)[:, None]
    ridge = 30 * float(limits.eps) * jnp.eye(len(gram), dtype=gram.dtype)
    root = jax.lax.linalg.cholesky(gram * (balance * balance.T) + ridge, symmetrize_input=False)
    return balance * jax.scipy.linalg.cho_solve((root, True), balance * right)


def _count_terms(dim: int) -> int:
    return (dim + 1) * (dim + 2) // 2


def _geometric_mean(numbers: Float[Array, " n"], weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Of those that are positive."""
    logs = jnp.log(jnp.where(numbers > 0, numbers, 1))
    return jnp.exp(jnp.average(logs, weights=jnp.where(numbers > 0, weights, 0)))
