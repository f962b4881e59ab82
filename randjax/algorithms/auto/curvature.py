"""A quadratic fitted to an evolution's latest samples, which advises it while it fits well.

Ranks teach a shape in some d² generations, and shrink it slowly. Values do both in a few.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from randjax.algorithms.auto import quadratic
from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.core.task import Task

# The share of the values' variance that a fit may leave unexplained and still be believed.
_MAX_UNEXPLAINED = 0.3
_PAUSE_AFTER_A_POOR_FIT = 4
# In lengths of a typical sample: how far a suggestion may lie, and the least that it may zoom to.
_REACH, _LEAST_ZOOM = 2.0, 0.4


class Adviser(NamedTuple):
    """The latest points, newest first, in free coordinates. Empty and rejected rows are `inf`.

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


def begin(rows: int, least: int, task: Task) -> Adviser:
    """Room for its own fit to batches of `rows`, and for at `least` so many points."""
    count = max(_recent(rows, task.dim), least)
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
    recent = _recent(rows, task.dim)
    z = quadratic.whiten(adviser.points[:recent], gaussian, task)
    gradient, hessian, unexplained = _fit(z, adviser.values[:recent])
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    # No curvature is believed to be smaller than the fit's error can hide.
    doubt = jnp.sqrt(unexplained) * jnp.linalg.norm(gradient) / task.dim
    curvatures = abs(curvatures) + 1e-9 * jnp.max(abs(curvatures)) + doubt

    slopes, reach = gradient @ axes, _REACH * root_dim
    newton = -slopes / jnp.maximum(curvatures, abs(slopes) / reach)
    newton /= jnp.maximum(jnp.linalg.norm(newton) / reach, 1)
    zoom = jnp.clip(1.5 * jnp.linalg.norm(newton) / root_dim, _LEAST_ZOOM, 1)
    trust = 1 - unexplained / _MAX_UNEXPLAINED
    bent = quadratic.bend(gaussian.factor, curvatures, axes, trust / 2)

    fits = (unexplained < _MAX_UNEXPLAINED) & jnp.isfinite(jnp.sum(newton) + jnp.sum(bent))
    period = max(round(quadratic.count_terms(task.dim) / (3 * rows)), 1)
    filling = age <= recent // rows + 8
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


def _recent(rows: int, dim: int) -> int:
    """Two points a coefficient, in whole batches of `rows`."""
    return rows * -(-2 * quadratic.count_terms(dim) // rows)


def _fit(z: Float[Array, "d n"], values: Float[Array, " n"]) -> tuple[Array, Array, Array]:
    """Weighted least squares: the gradient, the Hessian and the share of the variance unexplained.

    Cross terms wait until there are enough points for them.
    """
    dim, dtype, known = len(z), z.dtype, jnp.isfinite(values)
    count, terms = jnp.sum(known, dtype=dtype), quadratic.count_terms(dim)
    crossed = count >= terms + dim // 2 + 2
    spare = count - jnp.where(crossed, terms, 1 + 2 * dim).astype(dtype)

    # A distant point counts by its relative error, or it would outweigh all the near ones.
    z = jnp.where(known[None], z, 0)
    weights = jnp.where(known, 1 / (1 + jnp.mean(z**2, axis=0)), 0)
    target = jnp.where(known, values - jnp.min(values), 0)
    target = weights * (target - jnp.sum(weights**2 * target) / jnp.sum(weights**2))
    target /= jnp.max(abs(target))
    target /= jnp.linalg.norm(target)
    design = quadratic.terms(z, crossed) * weights[None]
    fitted = quadratic.solve(design, (design @ target)[:, None])[:, 0]
    unexplained = jnp.sum((fitted @ design - target) ** 2) * count / spare
    sound = (spare >= 2) & jnp.isfinite(unexplained)
    derivatives = quadratic.derivatives(jnp.where(sound, fitted, 0), dim)
    return *derivatives, jnp.where(sound, unexplained, 1)
