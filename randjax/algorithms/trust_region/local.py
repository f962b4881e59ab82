"""One local search: measure the start and its noise, find the scale, then follow the region.

This is the schedule alone. Each phase orders some measurements from the meter, and acts on them
once they are complete.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared import scale_search
from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region import meter as meters
from randjax.algorithms.trust_region import noise as noises
from randjax.algorithms.trust_region import polls
from randjax.algorithms.trust_region import region as regions
from randjax.core.state import Guide
from randjax.core.task import Task
from randjax.core.trees import select

# The phases: measure the centre; measure it on another stream; measure both streams beside it;
# measure what the scale search or the region asks for; measure discrete neighbours.
_CENTRE, _AUDIT, _SHARING, _ADVANCE, _POLL = range(5)
_BESIDE = 1e-3  # in radii
_NARROW = 0.01  # in first steps
_MOST_CHECKS = 4
_AUDIT_SPACING = 2.5
# Replications double only while the budget still buys this many points for each dimension.
_LAST_POINTS = 3.0
_GROWTH_WITH_STREAMS = 1.5


class Local(NamedTuple):
    """A local search under way.

    Attributes:
        adjustable: The coordinates whose first step is a guess.
        readings: The values of the present order, while suspect ones are checked.
        checks: How often they have been.
        audits: How often the noise has been looked for, and `next_audit` when it is due again.
        points: The points of this search so far.
    """

    search: scale_search.ScaleSearch
    adjustable: Bool[Array, " d"]
    region: regions.Region
    noise: noises.Noise
    meter: meters.Meter
    phase: Int[Array, ""]
    readings: Float[Array, " b"]
    checks: Int[Array, ""]
    audits: Int[Array, ""]
    next_audit: Float[Array, ""]
    points: Float[Array, ""]
    poll: polls.Poll | None = None

    @property
    def is_polling(self) -> Bool[Array, ""] | bool:
        return self.poll is not None and self.phase == _POLL

    @property
    def scale(self) -> Float[Array, " d"]:
        """The steps that the search began with."""
        return self.search.axes.step

    @property
    def extents(self) -> Float[Array, " d"]:
        """How far the region reaches along each coordinate."""
        return self.scale * jnp.linalg.norm(self.region.frame / self.scale[:, None], axis=1)


def begin(task: Task, rows: int, width: int) -> Local:
    """A search from `task.x0` in batches of `rows`. The region asks for `width` at a time."""
    steps, zero = scale_search.first_step(task), jnp.zeros((), task.dtype)
    points = jnp.broadcast_to(task.x0, (rows, task.dim))
    return Local(
        search=scale_search.begin(task.x0, steps, task),
        adjustable=jnp.zeros(task.dim, bool) if task.guessed is None else task.guessed,
        region=regions.begin(task.x0, steps, width, task),
        noise=noises.Noise.unknown(zero),
        meter=meters.order(points, jnp.arange(rows) == 0, jnp.int32(1), jnp.zeros(2, jnp.int32)),
        phase=jnp.int32(_CENTRE),
        readings=jnp.full(rows, jnp.inf, task.dtype),
        checks=jnp.int32(0),
        audits=jnp.int32(0),
        next_audit=zero,
        points=zero,
        poll=polls.begin(task),
    )


def again(local: Local, task: Task) -> Local:
    """Another search, from `task.x0`. It keeps what is known of the noise."""
    fresh, noise = begin(task, len(local.readings), len(local.region.asked)), local.noise
    streams = _streams(noise.exact | noise.shared, 0, 1)
    return fresh._replace(
        noise=noise._replace(disagreement=fresh.noise.disagreement),
        meter=fresh.meter._replace(repeats=noise.repeats, streams=streams),
        audits=local.audits,
        next_audit=local.next_audit - local.points,
    )


def restart(local: Local, x: Float[Array, " d"], frame: Float[Array, "d d"], task: Task) -> Local:
    """Another search in a given region about `x`, with the fewest replications."""
    noise = local.noise._replace(repeats=1 + local.noise.shared.astype(jnp.int32))
    fresh = again(local._replace(noise=noise), task.replace(x0=x))
    inverse = jnp.linalg.inv(frame / local.scale[:, None]) / local.scale[None]
    return fresh._replace(
        search=scale_search.skipped(local.search),
        region=fresh.region._replace(frame=frame, inverse=inverse),
    )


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
            _take_sharing,
            lambda it: _take_points(key, it, left, task),
            *([] if local.poll is None else [lambda it: _take_poll(it, task)]),
        )
        return _with_order(jax.lax.switch(local.phase, phases, local), task)

    return jax.lax.cond(local.meter.done, act, lambda same: same, local)


def guide(local: Local, task: Task) -> Guide | None:
    """Under constraints, how to repair the meter's request."""
    if local.region.aim is None:
        return None
    found = Guide.plain(task.replace(scale=local.scale))
    found = select((local.phase == _ADVANCE) & local.search.done, local.region.aim.guide, found)
    if local.poll is None:
        return found
    return select(local.is_polling, polls.guide(local.meter.points, local.region, task), found)


def inform(
    local: Local, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
) -> Local:
    """Learn from evaluations that were not asked for. Enough of them replace the scale search."""
    region = local.region
    # The lowest points lie about as far from the centre as the next steps should reach.
    count = min(2 * task.dim + 2, len(values))
    negated, lowest = jax.lax.top_k(-values, count)
    spread = jnp.max(abs(points[lowest] - region.centre[None]), axis=0) / 2
    free = task.lower < task.upper
    suffice = (count > task.dim + 1) & jnp.isfinite(negated[-1]) & jnp.all((spread > 0) | ~free)
    suffice &= (local.phase == _CENTRE) & (local.audits == 0)
    steps = jnp.where(free, spread, local.scale)
    search = local.search._replace(axes=local.search.axes._replace(step=steps))
    framed = region._replace(frame=jnp.diag(steps), inverse=jnp.diag(1 / steps))
    search, region = select(suffice, (scale_search.skipped(search), framed), (local.search, region))

    # A measurement of the centre is under way in the other phases, so it must stay.
    settled = (local.phase == _ADVANCE) & local.noise.exact
    told = regions.observe(region, points, values, _kind(local)._replace(repeats=1 + 0 * values[0]))
    region = select(settled, told, region._replace(archive=told.archive))
    return local._replace(search=search, region=region)


def needs_values(local: Local, mask: Bool[Array, " b"]) -> Bool[Array, ""]:
    """False once the budget is spent, so that a finished seed costs nothing under vmap."""
    return mask.any() | ~local.meter.wanted.any()


def _kind(local: Local) -> regions.Values:
    noise = local.noise
    repeats = noise.repeats.astype(noise.gap.dtype)
    error = jnp.where(noise.dense, noise.gap * jax.lax.rsqrt(repeats), 0)
    return regions.Values(noise.dense, noise.shared, repeats, error)


def _check(local: Local) -> Local:
    """Order again the values that may be outliers, until each has been seen twice."""
    meter, region = local.meter, local.region
    expected = region.level - _padded(region.promised, len(local.readings))
    repeated = local.checks > 0
    gaps = meter.values - local.readings
    suspect = noises.is_suspect(local.noise, meter.values - expected)
    # An outlier that became the centre would never be beaten.
    suspect |= noises.is_suspect(local.noise, jnp.minimum(meter.values - region.level, 0))
    suspect &= ~(repeated & (gaps == 0))
    suspect &= meter.wanted & (local.checks < _MOST_CHECKS) & jnp.isfinite(meter.values)
    suspect &= (local.phase == _ADVANCE) | (local.phase == _CENTRE)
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
    if task.discrete is None and not task.constrained:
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
    confirmed = noises.confirm_sharing(noise, local.meter.means[:, 0], region.level, local.audits == 1)
    noise = select(noise.shared & (noise.repeats == 2) & (region.level < jnp.inf), confirmed, noise)
    local = local._replace(region=region._replace(archive=archive), noise=noise)
    phase = jnp.where(local.audits == 0, _AUDIT, _ADVANCE)
    return _with_centre_value(local, value)._replace(phase=phase.astype(jnp.int32))


def _take_audit(local: Local) -> Local:
    value, before = local.readings[0], local.noise
    gap = jnp.where(before.dense, 2 * local.meter.imbalance[0], value - local.region.level)
    noise = noises.compare(before, gap)
    # An outlier that has become the centre would never be beaten.
    value = jnp.where(before.sparse & jnp.isfinite(value), value, local.region.level)
    return _with_centre_value(local, value)._replace(
        noise=noise,
        phase=jnp.where(before.exact & ~noise.exact, _SHARING, _ADVANCE).astype(jnp.int32),
        audits=local.audits + 1,
        next_audit=_AUDIT_SPACING * local.points + 1,
    )


def _take_sharing(local: Local) -> Local:
    # The audit's value is not kept, but its gap is, and its side is that of the nearer match.
    level, nearby = local.region.level, local.meter.means[:, 0]
    other = level + jnp.copysign(local.noise.gap, nearby[1] - level)
    noise = noises.judge_sharing(local.noise, jnp.stack([level, other]), nearby)
    # In a narrow region, rounding alone makes different points agree.
    noise = noise._replace(coarse=noise.coarse & jnp.any(local.extents > _NARROW * local.scale))
    phase = jnp.where(noise.dense, _ADVANCE, _CENTRE)
    return local._replace(noise=noise, phase=phase.astype(jnp.int32))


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
    values, before, noise = local.readings, local.region, local.noise
    kind, searching = _kind(local), ~local.search.done
    search, region = jax.lax.cond(
        searching, lambda: _search(local, task), lambda: (local.search, before)
    )
    region = regions.repaired(region, local.meter.points[0])
    region = regions.observe(region, local.meter.points, values, kind)
    imbalance = local.meter.imbalance
    weighed = noises.weigh_streams(noise, values[0] - before.level, imbalance[0], task.dim)
    # Noise often shrinks with the value, so each new value of the centre measures it anew.
    recentred = noise.dense & jnp.all(local.meter.points[0] == before.centre)
    gap = jnp.where(recentred, (values[0] - before.level) * jnp.sqrt(kind.repeats), jnp.inf)
    weighed = weighed._replace(gap=noises.compare(weighed, gap).gap)
    moved = jnp.any(region.centre != before.centre)
    noise = select(searching, noise, weighed)._replace(
        imbalance=jnp.where(moved, imbalance[jnp.argmin(values)], noise.imbalance)
    )

    last_points = _LAST_POINTS * (task.dim + 1)
    affordable = left > 2 * last_points * kind.repeats
    refines = affordable & noise.needs_streams
    averages = (
        affordable
        & noise.dense
        & (region.halted.astype(task.dtype) > len(region.archive.values) * jnp.log2(2 * kind.repeats))
    )
    widening = jnp.where(refines, _GROWTH_WITH_STREAMS, jnp.ones_like(left))
    region = region._replace(frame=region.frame * widening, inverse=region.inverse / widening)
    gain = jnp.where(before.span == jnp.inf, 0, before.level - values[0])
    region = jax.lax.cond(
        search.done,
        lambda: regions.plan(key, region, gain, kind, search.axes.step, task),
        lambda: region,
    )
    points = local.points + jnp.sum(jnp.isfinite(values), dtype=task.dtype)
    # A centre that a step has just failed to beat is the likeliest to owe its value to luck.
    audits = search.done & ~noise.shared & (points >= local.next_audit)
    audits &= ~moved | (local.audits < 2)
    phase = jnp.where(refines, _CENTRE, jnp.where(audits, _AUDIT, _ADVANCE))
    if local.poll is not None:
        may_poll = search.done & (phase == _ADVANCE)
        poll = select(may_poll, polls.after_step(local.poll, region, task), local.poll)
        local, phase = local._replace(poll=poll), jnp.where(poll.left > 0, _POLL, phase)
    return local._replace(
        search=search,
        region=region._replace(ended=region.ended & (phase == _ADVANCE)),
        noise=noise._replace(
            repeats=jnp.where(refines | averages, 2, 1).astype(jnp.int32) * noise.repeats,
            disagreement=jnp.where(refines, 0, noise.disagreement),
        ),
        phase=phase.astype(jnp.int32),
        points=points,
    )


def _take_poll(local: Local, task: Task) -> Local:
    assert local.poll is not None
    news = local.meter.points, local.readings, _kind(local)
    poll, region = polls.record(local.poll, local.region, *news, local.scale, task)
    phase = jnp.where(poll.left > 0, _POLL, _ADVANCE).astype(jnp.int32)
    return local._replace(poll=poll, region=region, phase=phase)


def _search(local: Local, task: Task) -> tuple[scale_search.ScaleSearch, regions.Region]:
    search = scale_search.record(local.search, local.readings)
    search = select(search.done, scale_search.judge(search, local.adjustable, task), search)
    steps = search.axes.step
    return search, local.region._replace(frame=jnp.diag(steps), inverse=jnp.diag(1 / steps))


def _with_order(local: Local, task: Task) -> Local:
    """Order what the phase needs."""
    region, noise, phase, rows = local.region, local.noise, local.phase, len(local.readings)
    opening = scale_search.knowing_start(
        local.search, region.level, jnp.where(noise.dense, noise.gap, 0)
    )
    search = select((phase == _ADVANCE) & local.search.pending[0], opening, local.search)
    probes, probing = scale_search.request(search, rows, task)
    index = jnp.arange(rows)
    points = jnp.where(search.done, _padded(region.asked, rows), probes)
    wanted = jnp.where(search.done, (index < len(region.asked)) & (region.span < jnp.inf), probing)

    asks = phase == _ADVANCE
    if local.poll is not None:
        neighbours, counted = polls.request(local.poll, region, task)
        polled = _padded(neighbours, rows), _padded(counted, rows) & (index < len(counted))
        points, wanted = select(local.is_polling, polled, (points, wanted))
        asks |= local.is_polling

    offset = _BESIDE * region.frame.sum(axis=1)
    beside = task.clip(
        region.centre + jnp.where(region.centre + offset > task.upper, -offset, offset)
    )
    at = jnp.where(phase == _SHARING, beside, region.centre)
    repeats = jnp.where(phase == _AUDIT, 1 + noise.dense.astype(jnp.int32), noise.repeats)
    first, stride = (
        jnp.where(phase == _AUDIT, local.audits + 1, 0),
        jnp.where(phase == _SHARING, local.audits, 1),
    )
    shares = noise.exact | noise.shared | (phase == _SHARING)
    meter = meters.order(
        jnp.where(asks, points, at[None]),
        jnp.where(asks, wanted, index == 0),
        jnp.where(phase == _SHARING, 2, repeats),
        _streams(shares, first, stride),
    )
    return local._replace(search=search, meter=meter)


def _streams(shared: Bool[Array, ""], first: Any, stride: Any) -> Int[Array, " 2"]:
    """Until noise shows, all points share a stream, in case sharing will prove to help."""
    return jnp.where(shared, jnp.array([first, stride]), jnp.array(meters.FRESH)).astype(jnp.int32)


def _padded(rows: Float[Array, "q ..."], count: int) -> Float[Array, "b ..."]:
    return jnp.concatenate([rows, jnp.broadcast_to(rows[:1], (count - len(rows), *rows.shape[1:]))])
