"""The model's minimum in the region, and within the bounds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region.model import Model
from randjax.compiler.control_flow import select

_NEWTON_STEPS = 6
_PASSES = 3
_PENALTY = 1000.0


class Solution(NamedTuple):
    """A step, with the Hessian's eigenvalues and eigenvectors and the ball's multiplier."""

    step: Float[Array, " d"]
    curvatures: Float[Array, " d"]
    axes: Float[Array, "d d"]
    multiplier: Float[Array, ""]


def in_ball(gradient: Float[Array, " d"], hessian: Float[Array, "d d"]) -> Solution:
    """Minimise `g·z + z·Hz/2` over |z| ≤ 1, by Moré and Sorensen's (1983) Newton iteration."""
    curvatures, axes = jnp.linalg.eigh(hessian, symmetrize_input=False)
    slopes, info = gradient @ axes, jnp.finfo(gradient.dtype)
    floor = 4 * float(info.eps) * jnp.max(abs(curvatures)) + float(info.tiny) ** 0.4

    def improve(_: int, multiplier: Array) -> Array:
        step = slopes / (curvatures + multiplier)
        square = jnp.sum(step**2)
        move = (jnp.sqrt(square) - 1) * square / jnp.sum(step**2 / (curvatures + multiplier))
        return multiplier + jnp.where(square > 1, move, 0)

    # No coordinate of the step is longer than one, so the iteration climbs to the root.
    first = jnp.maximum(jnp.max(abs(slopes) - curvatures), 0) + floor
    multiplier = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, first)
    step = -slopes / (curvatures + multiplier)
    slack = 1 - jnp.sum(step**2)
    # At a saddle the gradient has no part along the way down.
    falls = (jnp.arange(len(step)) == 0) & (curvatures < -floor) & (slack > 0)
    step = jnp.where(falls, jnp.copysign(jnp.sqrt(step**2 + abs(slack)), step), step)
    return Solution(axes @ step / jnp.sqrt(jnp.maximum(1 - slack, 1)), curvatures, axes, multiplier)


def solve(
    model: Model,
    radius: Float[Array, ""],
    frame: Float[Array, "d d"],
    inverse: Float[Array, "d d"],
    room: Any,
) -> Solution:
    """Minimise the model over |z| ≤ `radius`, with `frame @ z` within the bounds `room`, if any.

    Each pass minimises a quadratic: the model's own, tilted by the higher terms' gradient at the
    last pass's step, and held by a penalty at the bounds that earlier passes crossed. The best step
    is returned with the rest of the first pass, which belongs to the plain quadratic.
    """
    gradient, hessian = radius * model.gradient, radius**2 * model.hessian
    lengths = jnp.linalg.norm(frame, axis=1)
    penalty = _PENALTY * (jnp.max(abs(hessian)) + jnp.max(abs(gradient)))

    def improve(search: _Search) -> _Search:
        slope, curvature = gradient + radius * model.higher_gradient(search.latest), hessian
        if room is not None:
            normals = jnp.where(search.held[:, None], frame / lengths[:, None], 0)
            slope -= penalty * (search.offsets / (radius * lengths)) @ normals
            curvature += penalty * jnp.sum(normals[:, :, None] * normals[:, None], axis=0)
        solution = in_ball(slope, curvature)
        step, offsets, crossed = radius * solution.step, search.offsets, search.held
        if room is not None:
            wanted = frame @ step
            offsets = jnp.where(search.held, offsets, jnp.clip(wanted, *room))
            crossed = offsets != wanted
            step = jnp.where(jnp.any(crossed), inverse @ offsets, step)
        change = model.change(step)
        better = (change < search.change) | (search.passes == 0)
        best = select(search.passes == 0, solution, search.best)
        return _Search(
            best._replace(step=jnp.where(better, step, search.best.step)),
            change=jnp.where(better, change, search.change),
            latest=step,
            held=search.held | crossed,
            offsets=offsets,
            passes=search.passes + 1,
        )

    zeros = jnp.zeros_like(gradient)
    start = _Search(
        Solution(zeros, zeros, hessian, penalty), penalty, zeros, zeros > 0, zeros, jnp.int32(0)
    )
    return jax.lax.while_loop(lambda search: search.passes < _PASSES, improve, start).best


class _Search(NamedTuple):
    best: Solution
    change: Float[Array, ""]
    latest: Float[Array, " d"]
    held: Bool[Array, " d"]
    offsets: Float[Array, " d"]
    passes: Int[Array, ""]
