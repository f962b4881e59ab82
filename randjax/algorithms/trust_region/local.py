"""One local search: its state, and the ways to begin one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.shared import scale_search
from randjax.algorithms.trust_region import frames, polls
from randjax.algorithms.trust_region import meter as meters
from randjax.algorithms.trust_region import noise as noises
from randjax.algorithms.trust_region import region as regions
from randjax.compiler.control_flow import select
from randjax.core.state import Guide
from randjax.core.task import Task

# The phases: measure the centre; measure it on another stream; measure both streams beside it;
# measure what the scale search or the region asks for; measure discrete neighbours.
CENTRE, AUDIT, SHARING, ADVANCE, POLL = range(5)


class Local(NamedTuple):
    """A local search under way.

    Attributes:
        adjustable: The coordinates whose first step is a guess.
        readings: The values of the present order, while suspect ones are checked.
        checks: How often they have been.
        audits: How often the noise has been looked for, and `next_audit` when it is due again.
        points: The points of this search so far.
        poll: `None` unless some coordinate is discrete.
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
        return self.poll is not None and self.phase == POLL

    @property
    def kind(self) -> regions.Values:
        """What the region should make of the values."""
        noise = self.noise
        repeats = noise.repeats.astype(noise.gap.dtype)
        error = jnp.where(noise.dense, noise.gap * jax.lax.rsqrt(repeats), 0)
        return regions.Values(noise.dense, noise.shared, repeats, error)

    @property
    def scale(self) -> Float[Array, " d"]:
        """The steps that the search began with."""
        return self.search.axes.step

    @property
    def extents(self) -> Float[Array, " d"]:
        """How far the region reaches along each coordinate."""
        return frames.extents_of(self.region.frame, self.scale)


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
        phase=jnp.int32(CENTRE),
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
    streams = meters.streams(noise.exact | noise.shared, 0, 1)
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
    inverse = frames.inverse_of(frame, local.scale)
    return fresh._replace(
        search=scale_search.skipped(local.search),
        region=fresh.region._replace(frame=frame, inverse=inverse),
    )


def guide(local: Local, task: Task) -> Guide | None:
    """Under constraints, how to repair the meter's request."""
    if local.region.aim is None:
        return None
    found = Guide.plain(task.replace(scale=local.scale))
    found = select((local.phase == ADVANCE) & local.search.done, local.region.aim.guide, found)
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
    suffice &= (local.phase == CENTRE) & (local.audits == 0)
    steps = jnp.where(free, spread, local.scale)
    search = local.search._replace(axes=local.search.axes._replace(step=steps))
    framed = region._replace(frame=jnp.diag(steps), inverse=jnp.diag(1 / steps))
    search, region = select(suffice, (scale_search.skipped(search), framed), (local.search, region))

    # A measurement of the centre is under way in the other phases, so it must stay.
    settled = (local.phase == ADVANCE) & local.noise.exact
    told = regions.observe(region, points, values, local.kind._replace(repeats=1 + 0 * values[0]))
    region = select(settled, told, region._replace(archive=told.archive))
    return local._replace(search=search, region=region)
