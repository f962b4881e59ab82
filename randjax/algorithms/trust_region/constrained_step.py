"""A trust region's step under constraints, which the core's repair completes.

The region asks for the minimum of its damped model, wherever that is, and gives the damped Hessian
as the metric of the repair. The nearest feasible point is then the constrained minimum. The damping
follows the length of the repaired steps, as in Levenberg and Marquardt's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from randjax.algorithms.trust_region.subproblem import Solution
from randjax.core.state import Guide
from randjax.core.task import Task

# In radii, the first limit on a step before its repair; and the most that a step changes the limit.
_FIRST_REACH, _LARGEST_CHANGE = 4.0, 4.0
# In extents of the region: the box that no repaired point leaves.
_BOX = 1.5


class ConstrainedStep(NamedTuple):
    """The model behind the latest request, in the coordinates z of the region that made it.

    Attributes:
        reach: The longest |z| before the repair.
        steps: The request's first point is a step, and no probe.
        point, promised: The latest step as repaired, and the gain that its model expected.
    """

    guide: Guide
    centre: Float[Array, " d"]
    inverse: Float[Array, "d d"]
    gradient: Float[Array, " d"]
    hessian: Float[Array, "d d"]
    reach: Float[Array, ""]
    steps: Bool[Array, ""]
    point: Float[Array, " d"]
    promised: Float[Array, ""]


def begin(centre: Float[Array, " d"], task: Task) -> ConstrainedStep | None:
    """A step with no model yet, or `None` without constraints."""
    if not task.constrained:
        return None
    zeros, zero = jnp.zeros((task.dim, task.dim), task.dtype), jnp.zeros((), task.dtype)
    rest = zero + _FIRST_REACH, jnp.array(False), centre, zero + jnp.inf
    return ConstrainedStep(Guide.plain(task), centre, zeros, zeros[0], zeros, *rest)


def damping(step: ConstrainedStep, gradient: Float[Array, " d"]) -> Float[Array, ""]:
    """What is added to each curvature, so that no step is longer than the reach."""
    return jnp.linalg.norm(gradient) / step.reach + float(jnp.finfo(gradient.dtype).tiny) ** 0.4


def take(
    step: ConstrainedStep,
    gradient: Float[Array, " d"],
    solution: Solution,
    unit: Float[Array, ""],
    region: tuple[Float[Array, " d"], Float[Array, "d d"], Float[Array, "d d"]],
    steps: Bool[Array, ""],
    task: Task,
) -> tuple[ConstrainedStep, Float[Array, " d"]]:
    """The step for a model in a `region` (centre, frame and inverse), and the point to ask for."""
    (centre, frame, inverse), axes = region, solution.axes
    stiffness = abs(solution.curvatures) + damping(step, gradient)
    point = centre - frame @ (axes @ (gradient @ axes / stiffness))
    metric = frame @ (axes * jnp.sqrt(jnp.min(stiffness) / stiffness)[None])
    extents = _BOX * task.scale * jnp.linalg.norm(frame / task.scale[:, None], axis=1)
    sides = task.clip(centre - extents), task.clip(centre + extents)
    return step._replace(
        guide=Guide(jnp.where(steps, metric, frame), *sides),
        centre=centre,
        inverse=inverse,
        gradient=unit * gradient,
        hessian=unit * (axes * solution.curvatures[None]) @ axes.T,
        steps=steps,
    ), point


def review(
    step: ConstrainedStep, point: Float[Array, " d"]
) -> tuple[ConstrainedStep, Float[Array, ""], Float[Array, ""]]:
    """Given the request's first point as repaired: the next step, its promised gain and its |z|."""
    z = step.inverse @ (point - step.centre)
    promised, length = -(step.gradient + step.hessian @ z / 2) @ z, jnp.linalg.norm(z)
    # On a curved boundary the repair of a far point may find no descent, where a near one's would.
    change = jnp.clip(jnp.where(promised < 0, 0, 1 / length), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    reach = jnp.clip(step.reach * change, 1, float(jnp.finfo(z.dtype).eps) ** -0.35)
    return (
        step._replace(
            reach=jnp.where(step.steps, reach, step.reach),
            steps=jnp.array(False),
            point=jnp.where(step.steps, point, step.point),
            promised=jnp.where(step.steps, promised, step.promised),
        ),
        jnp.where(step.steps, promised, 0),
        length,
    )
