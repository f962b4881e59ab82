"""A quadratic fitted to an evolution's latest samples, which advises it while it fits well.

Ranks teach a shape in some d² generations, and shrink it slowly. Values do both in a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.core.task import Task

# Above this, the quadratic has no cross terms: their fit costs d⁶.
_MAX_CROSS_TERM_DIM = 24
# The share of the values' variance that a fit may leave unexplained and still be believed.
_MAX_UNEXPLAINED = 0.3
_PAUSE_AFTER_A_POOR_FIT = 4
# In lengths of a typical sample: how far a suggestion may lie, and the least that it may zoom to.
_REACH, _LEAST_ZOOM = 2.0, 0.4


class Adviser(NamedTuple):
    """The latest points, in free coordinates. Empty and rejected rows have the value `inf`.

    Attributes:
        wait: The batches until the next fit.
        suggestion: The last fit's minimum, for a probe to test.
        zoom: A factor for the step size if it proves good, or 0 if there is none to test.
    """

    points: Float[Array, "n d"]
    values: Float[Array, " n"]
    wait: Int[Array, ""]
    suggestion: Float[Array, " d"]
    zoom: Float[Array, ""]


def begin(rows: int, task: Task) -> Adviser:
    """Room for two points a coefficient, in whole batches of `rows`."""
    count = rows * -(-2 * _count_terms(task.dim) // rows)
    points = jnp.zeros((count, task.dim), task.dtype)
    return Adviser(points, points[:, 0] + jnp.inf, jnp.int32(1), points[0], points[0, 0])


def remember(adviser: Adviser, points: Float[Array, "b d"], values: Float[Array, " b"]) -> Adviser:
    """Replace the oldest batch."""
    return adviser._replace(
        points=jnp.concatenate([points, adviser.points[: -len(values)]]),
        values=jnp.concatenate([values, adviser.values[: -len(values)]]),
        wait=adviser.wait - 1,
    )


@jax.default_matmul_precision("highest")
def advise(
    gaussian: Gaussian, adviser: Adviser, rows: int, age: Int[Array, ""], task: Task
) -> tuple[Gaussian, Adviser]:
    """Fit anew, bend the distribution towards the inverse Hessian, and suggest the minimum."""
    unit, root_dim = gaussian.step_size * task.scale, task.dim**0.5
    steps = (adviser.points - gaussian.mean[None]) / unit[None]
    z = jnp.linalg.solve(gaussian.factor, steps.T)
    gradient, hessian, unexplained = _fit(z, adviser.values)
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    # No curvature is believed to be smaller than the fit's error can hide.
    doubt = jnp.sqrt(unexplained) * jnp.linalg.norm(gradient) / task.dim
    curvatures = abs(curvatures) + 1e-9 * jnp.max(abs(curvatures)) + doubt

    slopes, reach = gradient @ axes, _REACH * root_dim
    newton = -slopes / jnp.maximum(curvatures, abs(slopes) / reach)
    newton /= jnp.maximum(jnp.linalg.norm(newton) / reach, 1)
    zoom = jnp.clip(1.5 * jnp.linalg.norm(newton) / root_dim, _LEAST_ZOOM, 1)
    logs = jnp.log(curvatures)
    logs = jnp.clip(logs - jnp.mean(logs), -2, 2)
    stretch = jnp.exp((1 - unexplained / _MAX_UNEXPLAINED) * (jnp.mean(logs) - logs) / 4)
    bent = gaussian.factor @ ((axes * stretch[None]) @ axes.T)

    fits = (unexplained < _MAX_UNEXPLAINED) & jnp.isfinite(jnp.sum(newton + stretch))
    period = max(round(_count_terms(task.dim) / (3 * rows)), 1)
    filling = age <= len(adviser.values) // rows + 8
    wait = jnp.where(fits | filling, period, _PAUSE_AFTER_A_POOR_FIT * period)
    step = jnp.where(fits, unit * (gaussian.factor @ (axes @ newton)), 0)
    return gaussian._replace(factor=jnp.where(fits, bent, gaussian.factor)), adviser._replace(
        wait=wait.astype(jnp.int32), suggestion=gaussian.mean + step, zoom=jnp.where(fits, zoom, 0)
    )


def follow(gaussian: Gaussian, adviser: Adviser) -> Gaussian:
    """The distribution about a suggestion that has proved good."""
    return gaussian._replace(
        mean=adviser.suggestion,
        step_size=gaussian.step_size * adviser.zoom,
        shift=jnp.zeros_like(gaussian.shift),
    )


def _count_terms(dim: int) -> int:
    return 1 + 2 * dim + len(_cross_terms(dim)[0])


def _cross_terms(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim if dim <= _MAX_CROSS_TERM_DIM else 0, 1)


def _fit(z: Float[Array, "d n"], values: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """Weighted least squares: the gradient, the Hessian and the share of the variance unexplained.

    Cross terms wait until there are enough points for them.
    """
    dim, dtype, known = len(z), z.dtype, jnp.isfinite(values)
    count, terms = jnp.sum(known, dtype=dtype), _count_terms(dim)
    crossed = count >= terms + dim // 2 + 2
    spare = count - jnp.where(crossed, terms, 1 + 2 * dim).astype(dtype)

    # A distant point counts by its relative error, or it would outweigh all the near ones.
    z = jnp.where(known[None], z, 0)
    weights = jnp.where(known, 1 / (1 + jnp.mean(z**2, axis=0)), 0)
    target = jnp.where(known, values - jnp.min(values), 0)
    target = weights * (target - jnp.sum(weights**2 * target) / jnp.sum(weights**2))
    target /= jnp.max(abs(target))
    target /= jnp.linalg.norm(target)
    first, second = _cross_terms(dim)
    products = jnp.where(crossed, z[first] * z[second], 0)
    design = jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 / 2, products]) * weights[None]

    gram = design @ design.T
    balance = jax.lax.rsqrt(jnp.diag(gram) + float(jnp.finfo(dtype).tiny) ** 0.5)
    ridge = 30 * float(jnp.finfo(dtype).eps) * jnp.eye(terms, dtype=dtype)
    regularised = gram * jnp.outer(balance, balance) + ridge
    root = jax.lax.linalg.cholesky(regularised, symmetrize_input=False)
    fitted = balance * jax.scipy.linalg.cho_solve((root, True), balance * (design @ target))
    unexplained = jnp.sum((fitted @ design - target) ** 2) * count / spare
    sound = (spare >= 2) & jnp.isfinite(unexplained)

    fitted = jnp.where(sound, fitted, 0)
    cross = jnp.zeros((dim, dim), dtype).at[first, second].set(fitted[1 + 2 * dim :])
    hessian = jnp.diag(fitted[1 + dim : 1 + 2 * dim]) + cross + cross.T
    return fitted[1 : 1 + dim], hessian, jnp.where(sound, unexplained, 1)
