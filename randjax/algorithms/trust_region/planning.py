"""A region's next points: the model's minimum, or probes that make the model surer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region import constrained_step, frames, lattice, subproblem
from randjax.algorithms.trust_region import model as models
from randjax.algorithms.trust_region.model_fit import ModelFit, fit_model
from randjax.algorithms.trust_region.region import LEARN, REPAIR, STEP, Region, ValueKind
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# While noise hides the gains, one point in six goes to the centre and one to the model's minimum.
# The other four go to the region's edge, where values say most about the slope.
_AT_CENTRE, _AT_MINIMUM, _AT_EDGE = range(3)
_TURNS = 6
# In standard deviations of the noise: the gain that one value can confirm.
_VISIBLE_GAIN = 0.4
# A regression is worth its points while it spans this many times the noise of a single value.
_CLEAR_SPAN = 10.0
# The fitted value of the centre stays within so many errors of its measured mean.
_SLACK_IN_ERRORS = 4.0
# With shared streams, a curvature below this multiple of the roughness does not reshape the region.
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
    kind: ValueKind,
    scale: Float[Array, " d"],
    task: Task,
) -> Region:
    """Refit the model, resize the region by the `gain` of its last step, and ask for new points."""
    region = region._replace(archive=lattice.of_same_options(region.archive, region.centre, task))
    task, constrained = lattice.narrowed(task, region.centre, region.frame), region.constrained
    fit = fit_model(key, region, kind, scale, task)
    growth, repairs = frames.resizing(region, gain, fit, task)
    step, rows = _step(key, region, fit, growth, task), len(region.asked)

    # No single value can judge so small a gain, so the points go to making the model surer.
    hidden = fit.drowned | (step.expected < _VISIBLE_GAIN * fit.noise)
    learns, turn = fit.informed & kind.stochastic & hidden, region.hidden // region.width % _TURNS
    centre, height = _recentred(region, fit, step, learns, kind, task)
    recentres = learns & (turn == _AT_CENTRE)
    probing = jnp.where(learns, turn >= _AT_EDGE, repairs > region.repairs)
    probing |= ~(fit.sound & fit.informed)
    steps = (jnp.arange(rows) == 0) & ~probing

    solution, point, gradient = step.solution, step.point, growth * fit.model.gradient
    if constrained is not None:
        grown, aimed = (region.centre, growth * region.frame, region.inverse / growth), steps[0]
        constrained, point = constrained_step.take(
            constrained, gradient, solution, fit.unit, grown, aimed & ~recentres, task
        )
        solution = solution._replace(multiplier=constrained_step.damping(constrained, gradient))
    # A mean over few streams has kinks, whose curvature is not the function's.
    blur = jnp.where(kind.shared, _BLUR_OF_KINKS * fit.roughness, fit.noise)
    frame = frames.reshaped(growth * region.frame, solution, gradient, blur, fit.informed)
    frame = jnp.where(kind.stochastic, frames.leashed(frame, region.frame, growth, task), frame)
    frame, inverse, resolved = frames.confined(frame, centre, scale, task)
    info, span = jnp.finfo(task.dtype), fit.unit * fit.span
    flat = fit.sound & fit.informed & (span <= float(info.eps) * abs(region.value))
    clear = (fit.span > _CLEAR_SPAN * fit.error * jnp.sqrt(kind.repeats)) & ~fit.model.warped
    clear &= learns & archives.holds_a_regression(task.dim)
    spent = jnp.where(learns, region.width * kind.repeats.astype(jnp.int32), 0)
    return Region(
        centre,
        value=region.value + fit.unit * height,
        frame=jnp.where(resolved, frame, region.frame),
        inverse=jnp.where(resolved, inverse, region.inverse),
        archive=region.archive,
        variances=models.zoomed(fit.variances, growth),
        asked=jnp.where(steps[:, None], jnp.where(recentres, centre, point)[None], fit.probes),
        width=region.width,
        promised=jnp.where(steps, fit.unit * step.promised, 0),
        purpose=jnp.where(learns, LEARN, jnp.where(probing, REPAIR, STEP)).astype(jnp.int32),
        length=jnp.linalg.norm(step.z) / growth,
        repairs=repairs,
        hidden=jnp.where(learns, region.hidden + region.width, region.hidden),
        unclear=jnp.where(clear, 0, region.unclear + spent),
        blocked=region.blocked,
        failures=region.failures,
        span=jnp.minimum(span, float(info.max)),
        ended=~resolved | flat | ~jnp.isfinite(region.value),
        constrained=constrained,
    )


def _step(key: PRNGKeyArray, region: Region, fit: ModelFit, radius: Array, task: Task) -> _Step:
    model, constrained = fit.model, region.constrained
    room = task.bounds and tuple(side - region.centre for side in task.bounds)
    solution = subproblem.solve(model, radius, region.frame, region.inverse, room)
    z, point = solution.step, task.clip(region.centre + region.frame @ solution.step)
    if constrained is not None or task.discrete is not None:
        place = region.centre, region.frame, region.inverse
        # The next feasible step is unknown until it is repaired, so the last stands in for it.
        point = (
            lattice.rounded(key, model, solution, *place, task)
            if constrained is None
            else constrained.point
        )
        z = region.inverse @ (point - region.centre)
    promised = -model.change(z)
    return _Step(
        solution,
        point,
        z,
        promised,
        promised if constrained is None else constrained.promised / fit.unit,
    )


def _recentred(
    region: Region, fit: ModelFit, step: _Step, learns: Bool[Array, ""], kind: ValueKind, task: Task
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The next centre and its height. Under noise it follows the model as far as that is sure."""
    model = fit.model
    trust = 1 / (1 + (model.deviation(step.z[None])[0] / step.promised) ** 2)
    trust = jnp.where(learns & (step.promised > 0), trust, 0)
    centre = task.snap(task.clip(region.centre + trust * (step.point - region.centre)))
    # A fit that spans wild values can be far off at the centre, but its own values cannot.
    slack = _SLACK_IN_ERRORS * fit.error * jnp.sqrt(kind.repeats)
    height = jnp.fmin(jnp.fmax(model.height, fit.measured - slack), fit.measured + slack)
    height = jnp.where(kind.stochastic, height - trust * step.promised, 0)
    # Where noise shrinks with the value, the lowest mean is surer than any fit.
    return select(model.warped, fit.lowest, (centre, height))
