"""One local search: its state, its beginning, and what it makes of points that it is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.trust_region import frames, polls, replications
from randjax.algorithms.trust_region import region as regions
from randjax.algorithms.trust_region import streams as sharing
from randjax.compiler.control_flow import select
from randjax.core.noise import NoiseEstimate
from randjax.core.state import Guide
from randjax.core.task import Task

# What is being measured: the centre; the centre again, to look for noise; two streams at the centre
# and beside it; the points that the region asks for; the centre's discrete neighbours.
CENTRE, REPEAT, SHARING, ADVANCE, POLL = range(5)
# A repeat leaves the other workers idle, so with several the first waits for so many rounds.
_ROUNDS_BEFORE_A_REPEAT = 8


class LocalSearch(NamedTuple):
    """A local search under way.

    Attributes:
        start, scale: Where it began, and the half-axes of its first region.
        repeats: The replications behind each new value.
        request: The measurements that it waits for, and `measuring` what they are for.
        readings: Their values so far, while suspected outliers are measured again.
        checks: How often that has been done.
        audits: How often the centre was repeated. It is due again at `next_audit` points.
        points: The points of this search so far.
        poll: `None` unless some coordinate is discrete.
    """

    start: Float[Array, " d"]
    scale: Float[Array, " d"]
    region: regions.Region
    noise: NoiseEstimate
    streams: sharing.Streams
    repeats: Int[Array, ""]
    request: replications.Replications
    measuring: Int[Array, ""]
    readings: Float[Array, " b"]
    checks: Int[Array, ""]
    audits: Int[Array, ""]
    next_audit: Float[Array, ""]
    points: Float[Array, ""]
    poll: polls.Poll | None = None

    @property
    def stochastic(self) -> Bool[Array, ""]:
        """Whether noise is left in every value, after any sharing of streams."""
        return self.noise.stochastic & ~self.streams.shared

    @property
    def outliers(self) -> Bool[Array, ""]:
        """Whether it is left in some values only."""
        return self.noise.outliers & ~self.streams.shared

    @property
    def is_polling(self) -> Bool[Array, ""] | bool:
        return self.poll is not None and self.measuring == POLL

    @property
    def kind(self) -> regions.ValueKind:
        """What the region should make of the values."""
        repeats = self.repeats.astype(self.start.dtype)
        error = jnp.where(self.stochastic, self.noise.gap * jax.lax.rsqrt(repeats), 0)
        return regions.ValueKind(self.stochastic, self.streams.shared, repeats, error)

    @property
    def extents(self) -> Float[Array, " d"]:
        """How far the region reaches along each coordinate."""
        return frames.extents_of(self.region.frame, self.scale)


def begin(
    x: Float[Array, " d"], steps: Float[Array, " d"], sizes: tuple[int, int, int], task: Task
) -> LocalSearch:
    """A search from `x`, in a region with these half-axes.

    Args:
        sizes: The rows of a batch, and the least and the most points that the region asks for.
    """
    (rows, least, most), zero = sizes, jnp.zeros((), task.dtype)
    streams = sharing.begin(task)
    points, first = jnp.broadcast_to(x, (rows, task.dim)), jnp.arange(rows) == 0
    return LocalSearch(
        start=x,
        scale=steps,
        region=regions.begin(x, steps, most, task)._replace(width=jnp.int32(least)),
        noise=task.noise or NoiseEstimate.unknown(task.dtype),
        streams=streams,
        repeats=jnp.int32(1),
        request=replications.order(points, first, jnp.int32(1), streams.verdict != sharing.FRESH),
        measuring=jnp.int32(CENTRE),
        readings=jnp.full(rows, jnp.inf, task.dtype),
        checks=jnp.int32(0),
        audits=jnp.int32(0),
        next_audit=zero + (_ROUNDS_BEFORE_A_REPEAT * least if least > 1 else 0),
        points=zero,
        poll=polls.begin(task),
    )


def again(local: LocalSearch, fresh: LocalSearch) -> LocalSearch:
    """A `fresh` search that keeps what an earlier one has learnt of the noise."""
    streams = local.streams._replace(disagreement=fresh.streams.disagreement)
    request = fresh.request
    return fresh._replace(
        noise=local.noise,
        streams=streams,
        repeats=local.repeats,
        request=replications.order(
            request.points, request.wanted, local.repeats, streams.verdict != sharing.FRESH
        ),
        audits=local.audits,
        next_audit=local.next_audit - local.points,
    )


def guide(local: LocalSearch, task: Task) -> Guide | None:
    """Under constraints, how to repair the requested points."""
    if local.region.constrained is None:
        return None
    found = Guide.plain(task.replace(scale=local.scale))
    found = select(local.measuring == ADVANCE, local.region.constrained.guide, found)
    if local.poll is None:
        return found
    return select(local.is_polling, polls.guide(local.request.points, local.region, task), found)


def inform(
    local: LocalSearch, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
) -> LocalSearch:
    """Learn from evaluations that were not asked for, and plan the next points anew if it can."""
    kind = local.kind._replace(repeats=jnp.ones((), task.dtype))
    told = regions.observe(local.region, task.snap(points), values, kind)
    count = jnp.sum(jnp.isfinite(values), dtype=task.dtype)
    unbegun = (local.measuring == CENTRE) & (local.points == 0)
    # Otherwise a measurement that is under way needs the centre to stay where it is.
    replans = (unbegun | (local.measuring == ADVANCE)) & (local.request.told == 0)
    replans &= (local.checks == 0) & ~local.streams.shared & (count > 0)
    replanned = local._replace(
        region=regions.unplanned(told),
        request=local.request._replace(wanted=jnp.zeros_like(local.request.wanted)),
        measuring=jnp.int32(ADVANCE),
        points=local.points + count,
        # Points that come during the search show that trials run in parallel.
        next_audit=jnp.maximum(
            local.next_audit, jnp.where(unbegun, 1, _ROUNDS_BEFORE_A_REPEAT) * (count + 1)
        ),
    )
    stored = local._replace(region=local.region._replace(archive=told.archive))
    return select(replans, replanned, stored)
