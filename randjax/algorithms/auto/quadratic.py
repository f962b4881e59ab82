"""A quadratic in a distribution's own coordinates, `z`: its least squares, and its shape."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from randjax.algorithms.shared.gaussian_search import Gaussian
from randjax.core.task import Task

# Above this, the quadratic has no cross terms: their fit costs d⁶.
_MAX_CROSS_TERM_DIM = 24


def count_terms(dim: int) -> int:
    """The number of coefficients."""
    return 1 + 2 * dim + len(_cross_terms(dim)[0])


def whiten(points: Float[Array, "n d"], gaussian: Gaussian, task: Task) -> Float[Array, "d n"]:
    """The points in the coordinates where the distribution is standard normal."""
    steps = (points - gaussian.mean[None]) / (gaussian.step_size * task.scale)[None]
    return jnp.linalg.solve(gaussian.factor, steps.T)


def terms(z: Float[Array, "d n"], crossed: Bool[Array, ""] | bool = True) -> Float[Array, "t n"]:
    """What each coefficient multiplies. The cross terms are zero unless `crossed`."""
    first, second = _cross_terms(len(z))
    products = jnp.where(crossed, z[first] * z[second], 0)
    return jnp.concatenate([jnp.ones_like(z[:1]), z, z**2 / 2, products])


def solve(design: Float[Array, "t n"], right: Float[Array, "t k"]) -> Float[Array, "t k"]:
    """The inverse of the design's Gram matrix, times `right`. Terms that are zero do no harm."""
    limits, gram = jnp.finfo(design.dtype), design @ design.T
    balance = jax.lax.rsqrt(jnp.diag(gram) + float(limits.tiny) ** 0.5)[:, None]
    ridge = 30 * float(limits.eps) * jnp.eye(len(gram), dtype=gram.dtype)
    root = jax.lax.linalg.cholesky(gram * (balance * balance.T) + ridge, symmetrize_input=False)
    return balance * jax.scipy.linalg.cho_solve((root, True), balance * right)


def derivatives(
    fitted: Float[Array, " t"], dim: int
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The gradient and the Hessian at zero."""
    cross = jnp.zeros((dim, dim), fitted.dtype).at[_cross_terms(dim)].set(fitted[1 + 2 * dim :])
    return fitted[1 : 1 + dim], jnp.diag(fitted[1 + dim : 1 + 2 * dim]) + cross + cross.T


def bend(
    factor: Float[Array, "d d"],
    curvatures: Float[Array, " d"],
    axes: Float[Array, "d d"],
    share: Float[Array, ""] | float,
) -> Float[Array, "d d"]:
    """A factor of the same volume, a `share` of a bounded way towards the inverse Hessian's."""
    logs = jnp.log(curvatures)
    logs = jnp.clip(logs - jnp.mean(logs), -2, 2)
    return factor @ ((axes * jnp.exp(share * (jnp.mean(logs) - logs) / 2)[None]) @ axes.T)


def _cross_terms(dim: int) -> tuple[np.ndarray, ...]:
    return np.triu_indices(dim if dim <= _MAX_CROSS_TERM_DIM else 0, 1)
