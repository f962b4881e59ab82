"""A quadratic fitted to the latest evaluations, which advises the search while it fits well."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.algorithms.shared.wrapping import seed_by_seed
from randjax.core.task import Task
from randjax.core.trees import select

# Above this, the model has no cross terms: their fit costs d⁶.
_MAX_CROSS_TERM_DIM = 24
# The share of the values' variance that a model may leave unexplained and still advise.
_MAX_UNEXPLAINED = 0.3
# The trust region, in lengths of a typical sample step.
_REACH = 2.0
_MIN_ZOOM = 0.4


class Archive(NamedTuple):
    """The latest points, in free coordinates. Empty and rejected rows have the value `inf`."""

    points: Float[Array, "n d"]
    values: Float[Array, " n"]


class Advice(NamedTuple):
    """What a model suggests.

    Attributes:
        factor: The distribution's factor, moved towards the model's inverse Hessian.
        point: The model's minimum within the trust region.
        zoom: A factor for the step size if that point proves good; 0 if there is no advice.
        residual: The variance of the values about the model.
        unexplained: Its share of the values' whole variance.
    """

    factor: Array
    point: Float[Array, " d"]
    zoom: Float[Array, ""]
    residual: Float[Array, ""]
    unexplained: Float[Array, ""]


def count_terms(dim: int) -> int:
    """The number of the model's coefficients."""
    return 1 + 2 * dim + len(_cross_terms(dim)[0])


def begin(task: Task, batch_size: int) -> Archive:
    """An empty archive with room for two points a coefficient."""
    rows = batch_size * -(-2 * count_terms(task.dim) // batch_size)
    return Archive(jnp.zeros((rows, task.dim), task.dtype), jnp.full(rows, jnp.inf, task.dtype))


def remember(archive: Archive, points: Float[Array, "b d"], values: Float[Array, " b"]) -> Archive:
    """Replace the oldest batch."""
    return Archive(
        jnp.concatenate([points, archive.points[: -len(values)]]),
        jnp.concatenate([values, archive.values[: -len(values)]]),
    )


def forget(archive: Archive) -> Archive:
    """Empty the archive."""
    return archive._replace(values=jnp.full_like(archive.values, jnp.inf))


def no_advice(gaussian: Gaussian) -> Advice:
    """Advice that changes nothing."""
    zero = jnp.zeros_like(gaussian.step_size)
    return Advice(gaussian.factor, gaussian.mean, zero, zero + jnp.inf, zero + 1)


@jax.default_matmul_precision("highest")
def advise(gaussian: Gaussian, archive: Archive, task: Task) -> Advice:
    """Fit the model in the frame where the distribution is standard normal."""
    unit, root_dim = gaussian.step_size * task.scale, task.dim**0.5
    steps = (archive.points - gaussian.mean[None]) / unit[None]
    gradient, hessian, unexplained, variance = _fit(
        seed_by_seed(jnp.linalg.solve, gaussian.factor, steps.T), archive.values
    )
    curvatures, axes = seed_by_seed(jnp.linalg.eigh, hessian)
    slopes = gradient @ axes
    # No curvature is believed to be smaller than the fit's error can hide.
    doubt = jnp.sqrt(unexplained) * jnp.linalg.norm(gradient) / task.dim
    curvatures = abs(curvatures) + 1e-9 * jnp.max(abs(curvatures)) + doubt

    reach = _REACH * root_dim
    newton = -slopes / jnp.maximum(curvatures, abs(slopes) / reach)
    newton /= jnp.maximum(jnp.linalg.norm(newton) / reach, 1)
    logs = jnp.log(curvatures)
    logs = jnp.clip(logs - jnp.mean(logs), -2, 2)
    stretch = jnp.exp((1 - unexplained / _MAX_UNEXPLAINED) * (jnp.mean(logs) - logs) / 4)
    advice = Advice(
        factor=gaussian.factor @ ((axes * stretch[None]) @ axes.T),
        point=gaussian.mean + unit * (gaussian.factor @ (axes @ newton)),
        zoom=jnp.clip(1.5 * jnp.linalg.norm(newton) / root_dim, _MIN_ZOOM, 1),
        residual=unexplained * variance,
        unexplained=unexplained,
    )
    usable = (unexplained < _MAX_UNEXPLAINED) & jnp.all(jnp.isfinite(newton + stretch))
    silent = no_advice(gaussian)._replace(residual=advice.residual, unexplained=unexplained)
    return select(usable, advice, silent)


def _cross_terms(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim if dim <= _MAX_CROSS_TERM_DIM else 0, 1)


def _fit(z: Float[Array, "d n"], values: Float[Array, " n"]) -> tuple[Array, ...]:
    """Weighted least squares: gradient, Hessian, share unexplained and the values' variance.

    Cross terms wait until there are enough points for them.
    """
    dim, dtype, known = len(z), z.dtype, jnp.isfinite(values)
    count, terms = jnp.sum(known, dtype=dtype), count_terms(dim)
    crossed = count >= terms + dim // 2 + 2
    spare = count - jnp.where(crossed, terms, 1 + 2 * dim).astype(dtype)

    # A distant point counts by its relative error, or it would outweigh all the near ones.
    z = jnp.where(known[None], z, 0)
    weights = jnp.where(known, 1 / (1 + jnp.mean(z**2, axis=0)), 0)
    target = jnp.where(known, values - jnp.min(values), 0)
    target = weights * (target - jnp.sum(weights**2 * target) / jnp.sum(weights**2))
    variance = jnp.sum(target**2) / jnp.sum(weights**2)
    target /= jnp.max(abs(target))
    target /= jnp.linalg.norm(target)
    first, second = _cross_terms(dim)
    products = jnp.where(crossed, z[first] * z[second], 0)
    design = jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 / 2, products]) * weights[None]

    gram = design @ design.T
    balance = jax.lax.rsqrt(jnp.diag(gram) + float(jnp.finfo(dtype).tiny) ** 0.5)
    ridge = 30 * float(jnp.finfo(dtype).eps) * jnp.eye(terms, dtype=dtype)
    regularised = gram * jnp.outer(balance, balance) + ridge
    fitted = balance * seed_by_seed(_solve_positive, regularised, balance * (design @ target))
    unexplained = jnp.sum((fitted @ design - target) ** 2) * count / spare
    sound = (spare >= 2) & jnp.isfinite(unexplained)

    fitted = jnp.where(sound, fitted, 0)
    cross = jnp.zeros((dim, dim), dtype).at[first, second].set(fitted[1 + 2 * dim :])
    hessian = jnp.diag(fitted[1 + dim : 1 + 2 * dim]) + cross + cross.T
    return fitted[1 : 1 + dim], hessian, jnp.where(sound, unexplained, 1), variance


def _solve_positive(matrix: Float[Array, "k k"], vector: Float[Array, " k"]) -> Float[Array, " k"]:
    root = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((root, True), vector)
