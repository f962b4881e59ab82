"""A region's next points: the model's minimum, or probes that make the model surer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.trust_region import aim as aims
from randjax.algorithms.trust_region import frames, lattice, subproblem
from randjax.algorithms.trust_region import model as models
from randjax.algorithms.trust_region.region import LEARN, REPAIR, STEP, Region, Values
from randjax.algorithms.trust_region.survey import Survey, survey
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# To learn, it takes turns among these points. Only the edge shows the slope, so it gets the most.
_AT_CENTRE, _AT_MINIMUM, _AT_EDGE = range(3)
_TURNS = 6
# In standard deviations of the noise: the gain that one value can confirm.
_VISIBLE_GAIN = 0.4
_BLUR_OF_KINKS = 30.0


class _Step(NamedTuple):
    """The model's minimum as a `point` and as `z`, with the gain that it promises.

    Attributes:
        expected: The same, except under constraints, where it is that of the last repaired step.
    """

    solution: subproblem.Solution
    point: Float[Array, " d"]
    z: Float[Array, " d"]
    promised: Float[Array, ""]
    expected: Float[Array, ""]


@jax.default_matmul_precision("highest")
def plan(
    key: PRNGKeyArray,
    region: Region,
    gain: Float[Array, ""],
    kind: Values,
    scale: Float[Array, " d"],
    task: Task,
) -> Region:
    """Refit the model, resize the region by the `gain` of its last step, and ask for new points."""
    region = region._replace(archive=lattice.of_same_options(region.archive, region.centre, task))
    task, aim = lattice.narrowed(task, region.centre, region.frame), region.aim
    seen = survey(key, region, kind, scale, task)
    growth, repairs = frames.resizing(region, gain, seen)
    step, rows = _step(key, region, seen, growth, task), len(region.asked)

    # No single value can judge so small a gain, so the points go to making the model surer.
    hidden = seen.drowned | (step.expected < _VISIBLE_GAIN * seen.noise)
    learns, turn = seen.informed & kind.dense & hidden, region.halted // region.width % _TURNS
    centre, height = _recentred(region, seen, step, learns, kind, task)
    recentres = learns & (turn == _AT_CENTRE)
    probing = jnp.where(learns, turn >= _AT_EDGE, repairs > region.repairs)
    probing |= ~(seen.sound & seen.informed)
    steps = (jnp.arange(rows) == 0) & ~probing

    solution, point, gradient = step.solution, step.point, growth * seen.model.gradient
    if aim is not None:
        grown, aimed = (region.centre, growth * region.frame, region.inverse / growth), steps[0]
        aim, point = aims.take(aim, gradient, solution, seen.unit, grown, aimed & ~recentres, task)
        solution = solution._replace(multiplier=aims.damping(aim, gradient))
    # A mean over few streams has kinks, whose curvature is not the function's.
    blur = jnp.where(kind.shared, _BLUR_OF_KINKS * seen.roughness, seen.noise)
    frame = frames.bent(growth * region.frame, solution, gradient, blur, seen.informed)
    frame, inverse, resolved = frames.confined(frame, centre, scale, task)
    info, span = jnp.finfo(task.dtype), seen.unit * seen.span
    flat = seen.sound & seen.informed & (span <= float(info.eps) * abs(region.level))
    return Region(
        centre,
        level=region.level + seen.unit * height,
        frame=jnp.where(resolved, frame, region.frame),
        inverse=jnp.where(resolved, inverse, region.inverse),
        archive=region.archive,
        variances=models.zoomed(seen.variances, growth),
        asked=jnp.where(steps[:, None], jnp.where(recentres, centre, point)[None], seen.probes),
        width=region.width,
        promised=jnp.where(steps, seen.unit * step.promised, 0),
        purpose=jnp.where(learns, LEARN, jnp.where(probing, REPAIR, STEP)).astype(jnp.int32),
        length=jnp.linalg.norm(step.z) / growth,
        repairs=repairs,
        halted=jnp.where(learns, region.halted + region.width, region.halted),
        span=jnp.minimum(span, float(info.max)),
        ended=~resolved | flat | ~jnp.isfinite(region.level),
        aim=aim,
    )


def _step(key: PRNGKeyArray, region: Region, seen: Survey, radius: Array, task: Task) -> _Step:
    model, aim = seen.model, region.aim
    room = task.bounds and tuple(side - region.centre for side in task.bounds)
    solution = subproblem.solve(model, radius, region.frame, region.inverse, room)
    z, point = solution.step, task.clip(region.centre + region.frame @ solution.step)
    if aim is not None or task.discrete is not None:
        place = region.centre, region.frame, region.inverse
        # The next feasible step is unknown until it is repaired, so the last stands in for it.
        point = lattice.rounded(key, model, solution, *place, task) if aim is None else aim.point
        z = region.inverse @ (point - region.centre)
    promised = -model.change(z)
    return _Step(
        solution, point, z, promised, promised if aim is None else aim.promised / seen.unit
    )


def _recentred(
    region: Region, seen: Survey, step: _Step, learns: Bool[Array, ""], kind: Values, task: Task
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The next centre and its height. Under noise it follows the model as far as that is sure."""
    model = seen.model
    trust = 1 / (1 + (model.doubt(step.z[None])[0] / step.promised) ** 2)
    trust = jnp.where(learns & (step.promised > 0), trust, 0)
    centre = task.snap(task.clip(region.centre + trust * (step.point - region.centre)))
    height = jnp.where(kind.dense, model.height - trust * step.promised, 0)
    # Above a floor, a low value is surer than any fit.
    return select(model.floored, seen.lowest, (centre, height))
