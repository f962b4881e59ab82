"""Uniform points in the unit ball of an ℓp norm."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

from randjax import sampling


def uniform_in_ball(
    key: PRNGKeyArray, count: int, dim: int, p: float, dtype: DTypeLike
) -> Float[Array, "count dim"]:
    """Draw `count` points. `jax.random.ball` has no p = ∞, and underflows for a large p."""
    if math.isinf(p) or dim == 1:
        return 2 * sampling.uniform(key, (count, dim), dtype) - 1
    if p == 2:
        # Dropping two coordinates of a point on a sphere leaves a point uniform in the ball.
        normals = sampling.normal(key, (count, dim + 2), dtype)
        return normals[:, :dim] / jnp.linalg.norm(normals, axis=1, keepdims=True)
    uniform_key, gamma_key = sampling.split(key)
    uniforms = sampling.uniform(uniform_key, (count, dim + 1), dtype)
    # This product has density ∝ exp(−|x|^p), so its direction is that of a point in the ball.
    gammas = jax.random.gamma(gamma_key, 1 + 1 / p, (count, dim), dtype)
    points = (2 * uniforms[:, 1:] - 1) * gammas ** (1 / p)
    points /= jnp.max(abs(points), axis=1, keepdims=True)
    norms = jnp.sum(abs(points) ** p, axis=1, keepdims=True) ** (1 / p)
    return points / norms * uniforms[:, :1] ** (1 / dim)
