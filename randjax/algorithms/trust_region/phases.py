"""The phases of a local search: measure the start and its noise, find the scale, follow the region.

Each orders some measurements from the meter, and acts on them once they are complete.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.shared import scale_search
from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region import meter as meters
from randjax.algorithms.trust_region import noise as noises
from randjax.algorithms.trust_region import planning, polls
from randjax.algorithms.trust_region import region as regions
from randjax.algorithms.trust_region.local import ADVANCE, AUDIT, CENTRE, POLL, SHARING, Local
from randjax.algorithms.trust_region.orders import with_order
from randjax.compiler.control_flow import select
from randjax.core.task import Task

_NARROW = 0.01  # in first steps
_BOLDNESS = 3.0
_MOST_CHECKS = 4
_AUDIT_SPACING = 2.5
# Replications double only while the budget still buys this many points for each dimension; or the
# fewest, if the search has fitted its streams.
_LAST_POINTS, _FEWEST_POINTS = 4.0, 1.5
# A region for n streams reaches this over √n of the way so far. One so many times narrower has
# fitted them.
_REOPENING, _OVERFITTED = 0.6, 8.0
_GROWTH_WITH_STREAMS = 1.5


def advance(
    local: Local,
    key: PRNGKeyArray,
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
    left: Float[Array, ""],
    task: Task,
) -> Local:
    """Take the values of the meter's request, with `left` evaluations to go after them."""
    local = local._replace(meter=meters.record(local.meter, task.snap(points), values))
    local = jax.lax.cond(local.meter.done, _check, lambda same: same, local)

    def act(local: Local) -> Local:
        phases = (
            lambda it: _take_centre(_recentred(it, task)),
            _take_audit,
            lambda it: _take_sharing(it, task),
            lambda it: _take_points(key, it, left, task),
            *([] if local.poll is None else [lambda it: _take_poll(it, task)]),
        )
        return with_order(jax.lax.switch(local.phase, phases, local), task)

    return jax.lax.cond(local.meter.done, act, lambda same: same, local)


def needs_values(local: Local, mask: Bool[Array, " b"]) -> Bool[Array, ""]:
    """False once the budget is spent, so that a finished seed costs nothing under vmap."""
    return mask.any() | ~local.meter.wanted.any()


def _check(local: Local) -> Local:
    """Order again the values that may be outliers, until each has been seen twice."""
    meter, region = local.meter, local.region
    expected = region.level - meters.padded(region.promised, len(local.readings))
    repeated = local.checks > 0
    gaps = meter.values - local.readings
    suspect = noises.is_suspect(local.noise, meter.values - expected)
    # An outlier that became the centre would never be beaten.
    suspect |= noises.is_suspect(local.noise, jnp.minimum(meter.values - region.level, 0))
    suspect &= ~(repeated & (gaps == 0))
    suspect &= meter.wanted & (local.checks < _MOST_CHECKS) & jnp.isfinite(meter.values)
    suspect &= (local.phase == ADVANCE) | (local.phase == CENTRE)
    gap = jnp.where(repeated, gaps[jnp.argmax(meter.wanted)], jnp.inf)
    again = meters.order(meter.points, suspect, meter.repeats, meter.streams)
    return local._replace(
        noise=noises.compare(local.noise, gap),
        meter=select(suspect.any(), again, meter),
        readings=jnp.where(meter.wanted | ~repeated, meter.values, local.readings),
        checks=jnp.where(suspect.any(), local.checks + 1, 0),
    )


def _recentred(local: Local, task: Task) -> Local:
    """The search about its centre as that was evaluated, rounded or repaired."""
    if task.is_plain:
        return local
    centre = local.meter.points[0]
    region, search = local.region._replace(centre=centre), local.search._replace(start=centre)
    return local._replace(region=region, search=search)


def _take_centre(local: Local) -> Local:
    """The centre's first value, or its value on more streams, to which the older ones shift."""
    region, value = local.region, local.readings[0]
    shift = jnp.where(jnp.isfinite(value - region.level), value - region.level, 0)
    archive = region.archive._replace(values=region.archive.values + shift)
    noise = local.noise._replace(imbalance=local.meter.imbalance[0])
    confirmed = noises.confirm_sharing(
        noise, local.meter.means[:, 0], region.level, local.audits == 1
    )
    noise = select(noise.shared & (noise.repeats == 2) & (region.level < jnp.inf), confirmed, noise)
    local = local._replace(region=region._replace(archive=archive), noise=noise)
    phase = jnp.where(local.audits == 0, AUDIT, ADVANCE)
    return _with_centre_value(local, value)._replace(phase=phase.astype(jnp.int32))


def _take_audit(local: Local) -> Local:
    value, before = local.readings[0], local.noise
    gap = jnp.where(before.dense, 2 * local.meter.imbalance[0], value - local.region.level)
    noise = noises.compare(before, gap)
    # An outlier that has become the centre would never be beaten.
    value = jnp.where(before.sparse & jnp.isfinite(value), value, local.region.level)
    return _with_centre_value(local, value)._replace(
        noise=noise,
        phase=jnp.where(before.exact & ~noise.exact, SHARING, ADVANCE).astype(jnp.int32),
        audits=local.audits + 1,
        next_audit=_AUDIT_SPACING * local.points + 1,
    )


def _take_sharing(local: Local, task: Task) -> Local:
    # The audit's value is not kept, but its gap is, and its side is that of the nearer match.
    level, nearby = local.region.level, local.meter.means[:, 0]
    other = level + jnp.copysign(local.noise.gap, nearby[1] - level)
    noise = noises.judge_sharing(local.noise, jnp.stack([level, other]), nearby)
    # In a narrow region, rounding alone makes different points agree.
    noise = noise._replace(coarse=noise.coarse & jnp.any(local.extents > _NARROW * local.scale))
    # Noise hides what a short step gains, and a simulation is rough at short range.
    axes, unbegun = local.search.axes, local.search.pending[0]
    step = jnp.where(unbegun, scale_search.first_step(task, _BOLDNESS), axes.step)
    search = local.search._replace(axes=axes._replace(step=step))
    phase = jnp.where(noise.dense, ADVANCE, CENTRE)
    return local._replace(search=search, noise=noise, phase=phase.astype(jnp.int32))


def _with_centre_value(local: Local, value: Float[Array, ""]) -> Local:
    """Set the centre's value, in the archive too. At the start, tell the scale search."""
    region, archive = local.region, local.region.archive
    there = jnp.all(archive.points == region.centre[None], axis=1) & jnp.isfinite(archive.values)
    row = jnp.where(there.any(), jnp.argmax(there), jnp.argmax(archive.values))
    row = jnp.arange(len(there)) == row
    archive = archives.Archive(
        points=jnp.where(row[:, None], region.centre[None], archive.points),
        values=jnp.where(row, value, archive.values),
        repeats=jnp.where(row, local.noise.repeats.astype(value.dtype), archive.repeats),
        ages=archive.ages,
    )
    keeps = local.noise.dense & (local.points > 0)
    return local._replace(
        region=select(keeps, region, region._replace(level=value, archive=archive))
    )


def _take_points(key: PRNGKeyArray, local: Local, left: Float[Array, ""], task: Task) -> Local:
    """Pass values to the scale search or the region, and let the region plan its next points."""
    values, before = local.readings, local.region
    kind, searching = local.kind, ~local.search.done
    search, region = jax.lax.cond(
        searching, lambda: _search(local, task), lambda: (local.search, before)
    )
    region = regions.repaired(region, local.meter.points[0])
    region = regions.observe(region, local.meter.points, values, kind)
    moved = jnp.any(region.centre != before.centre)
    noise = select(searching, local.noise, _gauged(local))
    imbalance = jnp.where(moved, local.meter.imbalance[jnp.argmin(values)], local.noise.imbalance)
    noise = noise._replace(imbalance=imbalance)

    refines, averages, widening = _replication(local._replace(region=region, noise=noise), left)
    region = region._replace(frame=region.frame * widening, inverse=region.inverse / widening)
    gain = jnp.where(before.span == jnp.inf, 0, before.level - values[0])
    region = jax.lax.cond(
        search.done,
        lambda: planning.plan(key, region, gain, kind, search.axes.step, task),
        lambda: region,
    )
    points = local.points + jnp.sum(jnp.isfinite(values), dtype=task.dtype)
    # A centre that a step has just failed to beat is the likeliest to owe its value to luck.
    audits = search.done & ~noise.shared & (points >= local.next_audit)
    audits &= ~moved | (local.audits < 2)
    phase = jnp.where(refines, CENTRE, jnp.where(audits, AUDIT, ADVANCE))
    if local.poll is not None:
        may_poll = search.done & (phase == ADVANCE)
        poll = select(may_poll, polls.after_step(local.poll, region, task), local.poll)
        local, phase = local._replace(poll=poll), jnp.where(poll.left > 0, POLL, phase)
    return local._replace(
        search=search,
        region=region._replace(ended=region.ended & (phase == ADVANCE)),
        noise=noise._replace(
            repeats=jnp.where(refines | averages, 2, 1).astype(jnp.int32) * noise.repeats,
            disagreement=jnp.where(refines, 0, noise.disagreement),
        ),
        phase=phase.astype(jnp.int32),
        points=points,
    )


def _gauged(local: Local) -> noises.Noise:
    """What the first point's replications add to the knowledge of the noise."""
    meter, region, noise = local.meter, local.region, local.noise
    change, imbalance = local.readings[0] - region.level, meter.imbalance[0]
    weighed = noises.weigh_streams(noise, change, imbalance, len(region.centre))
    # Noise often shrinks with the value, so each measurement of the centre gauges it anew.
    recentred = noise.dense & jnp.all(meter.points[0] == region.centre) & (meter.repeats > 1)
    gap = imbalance * jnp.sqrt(2 * meter.repeats.astype(imbalance.dtype))
    return weighed._replace(gap=noises.compare(weighed, jnp.where(recentred, gap, jnp.inf)).gap)


def _replication(local: Local, left: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """Whether to double the shared streams, or the fresh repeats; and the region's widening."""
    region, noise, repeats = local.region, local.noise, local.kind.repeats
    rounds = left / (2 * repeats * (len(region.centre) + 1))
    # More streams move the minimum by a share of the way to it, however narrow the region is.
    way = jnp.maximum(local.scale, abs(region.centre - local.search.start))
    reopening = _REOPENING * jax.lax.rsqrt(repeats) / jnp.max(local.extents / way)
    overfits = noise.streams_differ & (reopening > _OVERFITTED)
    refines = (noise.needs_streams & (rounds > _LAST_POINTS)) | (
        overfits & (rounds > _FEWEST_POINTS)
    )
    filled = region.halted.astype(left.dtype) > len(region.archive.values) * jnp.log2(2 * repeats)
    averages = noise.dense & filled & (rounds > _LAST_POINTS)
    return refines, averages, jnp.where(refines, jnp.maximum(reopening, _GROWTH_WITH_STREAMS), 1)


def _take_poll(local: Local, task: Task) -> Local:
    assert local.poll is not None
    news = local.meter.points, local.readings, local.kind
    poll, region = polls.record(local.poll, local.region, *news, local.scale, task)
    phase = jnp.where(poll.left > 0, POLL, ADVANCE).astype(jnp.int32)
    return local._replace(poll=poll, region=region, phase=phase)


def _search(local: Local, task: Task) -> tuple[scale_search.ScaleSearch, regions.Region]:
    search = scale_search.record(local.search, local.readings)
    search = select(search.done, scale_search.judge(search, local.adjustable, task), search)
    steps = search.axes.step
    return search, local.region._replace(frame=jnp.diag(steps), inverse=jnp.diag(1 / steps))
