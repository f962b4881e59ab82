"""What a local search measures next: the points, how often, and on which random streams."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from randjax.algorithms.trust_region import polls, replications
from randjax.algorithms.trust_region import streams as sharing
from randjax.algorithms.trust_region.search import ADVANCE, REPEAT, SHARING, LocalSearch
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# The point beside the centre is at most this many radii away, and so near that the model changes by
# this share of the noise.
_BESIDE, _SHARE_OF_GAP = 1e-3, 0.01


def with_request(local: LocalSearch, task: Task) -> LocalSearch:
    """The search with the request for what it is `measuring`."""
    region, measuring, rows = local.region, local.measuring, len(local.readings)
    index = jnp.arange(rows, dtype=jnp.int32)
    # A region with no plan asks for nothing, and makes one in the next update.
    asked = replications.padded(region.asked, rows), (index < region.width) & region.is_planned
    at_centre = jnp.broadcast_to(region.centre, asked[0].shape), index == 0
    points, wanted = select(measuring == ADVANCE, asked, at_centre)
    if local.poll is not None:
        neighbours, counted = (
            replications.padded(part, rows) for part in polls.request(local.poll, region, task)
        )
        polled = neighbours, counted & (index < len(region.asked))
        points, wanted = select(local.is_polling, polled, (points, wanted))
    beside = (measuring == SHARING) & (local.streams.verdict == sharing.BESIDE)
    points = jnp.where(beside, _beside(local, task)[None], points)

    # Under noise each visit to the centre measures it at least twice, which gauges the noise anew.
    repeats = jnp.where(measuring == REPEAT, 1, local.repeats)
    revisits = local.stochastic & jnp.all(points[0] == region.centre)
    repeats = jnp.where(revisits, jnp.maximum(repeats, 2), repeats)
    repeats = jnp.where(measuring == SHARING, 2, repeats)
    # Until a test rules it out, all points share their streams, in case that cancels the noise.
    shares = (local.streams.verdict != sharing.FRESH) & (measuring != REPEAT)
    return local._replace(request=replications.order(points, wanted, repeats, shares))


def _beside(local: LocalSearch, task: Task) -> Float[Array, " d"]:
    region = local.region
    near = jnp.where(region.is_planned, _SHARE_OF_GAP * local.noise.gap / region.span, _BESIDE)
    offset = jnp.fmin(near, _BESIDE) * region.frame.sum(axis=1)
    fits = region.centre + offset <= task.upper
    return task.clip(region.centre + jnp.where(fits, offset, -offset))
