"""The trust region: where the model is believed, and what it makes of new values.

Points are `centre + frame @ z`, and the region is |z| ≤ 1. The frame grows and shrinks as a radius
does, and bends towards the inverse root of the Hessian, so that it fits a narrow valley.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region import constrained_step
from randjax.algorithms.trust_region import model as models
from randjax.core.task import Task

# What the first of the asked points is for: to test a step; to improve the sample's geometry after
# a step has failed; or to learn more where noise hides what a step would gain. A step turns out to
# be `HELD` if the constraints left it no way forward.
STEP, REPAIR, LEARN, HELD = range(4)
# A step is held if its repair left 0.01 radii of the 100 or more that it aimed at, or if it
# promises no more than four roundings of the value.
_NO_WAY, _FAR_AIM, _ROUNDINGS = 0.01, 100.0, 4


class Region(NamedTuple):
    """A region, with the evaluations in and around it.

    Attributes:
        value: The centre's value: as measured, or under stochastic noise as modelled.
        variances: The sizes of the kernel's parts, from the last fit.
        asked: The points to measure next, of which the first `width` are wanted.
        promised: By how much the model expects each to fall below `value`.
        length: |z| of the first.
        repairs: The probes for geometry since the region last shrank for a failed step.
        hidden: The points asked for while noise hid the gains.
        unclear: The evaluations spent on those since the model last varied far more than the noise.
        blocked: The way to the points that lately had no finite value, and `failures` their share.
        span: By how much the model varies over the region.
        ended: Rounding hides the region, or what the model promises in it.
        constrained: Under constraints, what their repair needs to complete a step.
    """

    centre: Float[Array, " d"]
    value: Float[Array, ""]
    frame: Float[Array, "d d"]
    inverse: Float[Array, "d d"]
    archive: archives.Archive
    variances: Float[Array, " 9"]
    asked: Float[Array, "q d"]
    width: Int[Array, ""]
    promised: Float[Array, " q"]
    purpose: Int[Array, ""]
    length: Float[Array, ""]
    repairs: Int[Array, ""]
    hidden: Int[Array, ""]
    unclear: Int[Array, ""]
    blocked: Float[Array, " d"]
    failures: Float[Array, ""]
    span: Float[Array, ""]
    ended: Bool[Array, ""]
    constrained: constrained_step.ConstrainedStep | None = None

    @property
    def is_planned(self) -> Bool[Array, ""]:
        """Whether `asked` comes from a model of the present archive."""
        return self.span < jnp.inf


class ValueKind(NamedTuple):
    """What kind of values the region gets.

    Attributes:
        stochastic: No single value can be trusted.
        shared: They are means over the same random streams, so exact but perhaps rough.
        repeats: The replications behind each.
        error: Under stochastic noise, how far such a mean has been measured to vary; otherwise 0.
    """

    stochastic: Bool[Array, ""]
    shared: Bool[Array, ""]
    repeats: Float[Array, ""]
    error: Float[Array, ""]


def begin(centre: Float[Array, " d"], steps: Float[Array, " d"], rows: int, task: Task) -> Region:
    """A region with these half-axes, which can ask for `rows` points at a time."""
    zero, never = jnp.zeros((), task.dtype), jnp.int32(0)
    return Region(
        centre,
        value=zero + jnp.inf,
        frame=jnp.diag(steps),
        inverse=jnp.diag(1 / steps),
        archive=archives.empty(task),
        variances=models.first_variances(task.dtype),
        asked=jnp.broadcast_to(centre, (rows, task.dim)),
        width=jnp.int32(rows),
        promised=jnp.zeros(rows, task.dtype),
        purpose=jnp.int32(REPAIR),
        length=zero,
        repairs=never,
        hidden=never,
        unclear=never,
        blocked=jnp.zeros_like(centre),
        failures=zero,
        span=zero + jnp.inf,
        ended=jnp.array(False),
        constrained=constrained_step.begin(centre, task),
    )


def observe(
    region: Region, points: Float[Array, "b d"], values: Float[Array, " b"], kind: ValueKind
) -> Region:
    """Keep some evaluations, and move to the lowest if it is believed to beat the centre."""
    lowest = jnp.argmin(values)
    believed = ~kind.stochastic | (region.purpose != LEARN)
    moves = believed & (values[lowest] < region.value)
    centre = jnp.where(moves, points[lowest], region.centre)
    archive = archives.add(
        region.archive, points, values, kind.repeats, centre, region.inverse, kind.stochastic
    )
    return region._replace(
        centre=centre, value=jnp.where(moves, values[lowest], region.value), archive=archive
    )


def with_failures(
    region: Region, points: Float[Array, "b d"], failed: Bool[Array, " b"], count: Int[Array, ""]
) -> Region:
    """Note which of `count` points had no finite value. The model cannot learn from those."""
    offsets = points - region.centre[None]
    lengths = jnp.linalg.norm(offsets @ region.inverse.T, axis=1)
    pulls = jnp.where((failed & (lengths > 0))[:, None], offsets / lengths[:, None], 0)
    rate = 1 / (2 * len(region.centre) + 2)
    kept = (1 - rate) ** count.astype(points.dtype)
    share = jnp.sum(failed, dtype=points.dtype) / jnp.maximum(count, 1).astype(points.dtype)
    return region._replace(
        blocked=kept * region.blocked + jnp.sum(pulls, axis=0),
        failures=kept * region.failures + (1 - kept) * share,
    )


def unplanned(region: Region) -> Region:
    """The region with its next points withdrawn, so that no step is judged before the next fit."""
    constrained = region.constrained and region.constrained._replace(steps=jnp.array(False))
    return region._replace(
        span=region.span + jnp.inf, purpose=jnp.int32(REPAIR), constrained=constrained
    )


def repaired(region: Region, point: Float[Array, " d"]) -> Region:
    """Judge a step by where the constraints have put it."""
    if region.constrained is None:
        return region
    constrained, promised, length = constrained_step.review(region.constrained, point)
    # A step that its damping spoilt or kept short says nothing against the region's size.
    spoilt = (region.purpose == STEP) & (promised < 0) & (region.constrained.reach > 1)
    # The span includes the slope across the constraints, so only a vanishing step shows the end.
    held = ((region.constrained.reach > _FAR_AIM) | spoilt) & (length < _NO_WAY)
    held |= abs(promised) <= _ROUNDINGS * float(jnp.finfo(length.dtype).eps) * abs(region.value)
    held &= region.constrained.steps
    return region._replace(
        constrained=constrained,
        promised=region.promised.at[0].set(promised),
        purpose=jnp.where(held, HELD, jnp.where(spoilt, REPAIR, region.purpose)),
        length=jnp.maximum(length, 0.5),
    )
