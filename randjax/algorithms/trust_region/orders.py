"""What each phase of a local search measures: the points, how often, and on which streams."""

import jax.numpy as jnp

from randjax.algorithms.shared import scale_search
from randjax.algorithms.trust_region import meter as meters
from randjax.algorithms.trust_region import polls
from randjax.algorithms.trust_region.local import ADVANCE, AUDIT, SHARING, Local
from randjax.compiler.control_flow import select
from randjax.core.task import Task

_BESIDE = 1e-3  # in radii
_SHARE_OF_GAP = 0.01


def with_order(local: Local, task: Task) -> Local:
    """Order what the phase needs."""
    region, noise, phase, rows = local.region, local.noise, local.phase, len(local.readings)
    opening = scale_search.knowing_start(
        local.search, region.level, jnp.where(noise.dense, noise.gap, 0)
    )
    search = select((phase == ADVANCE) & local.search.pending[0], opening, local.search)
    probes, probing = scale_search.request(search, rows, task)
    index = jnp.arange(rows, dtype=jnp.int32)
    points = jnp.where(search.done, meters.padded(region.asked, rows), probes)
    wanted = jnp.where(search.done, (index < region.width) & (region.span < jnp.inf), probing)

    asks = phase == ADVANCE
    if local.poll is not None:
        neighbours, counted = polls.request(local.poll, region, task)
        polled = (
            meters.padded(neighbours, rows),
            meters.padded(counted, rows) & (index < len(counted)),
        )
        points, wanted = select(local.is_polling, polled, (points, wanted))
        asks |= local.is_polling

    # So near that the value's own change is small beside the noise.
    near = jnp.where(region.span < jnp.inf, _SHARE_OF_GAP * noise.gap / region.span, _BESIDE)
    offset = jnp.fmin(near, _BESIDE) * region.frame.sum(axis=1)
    beside = task.clip(
        region.centre + jnp.where(region.centre + offset > task.upper, -offset, offset)
    )
    at = jnp.where(phase == SHARING, beside, region.centre)
    repeats = jnp.where(phase == AUDIT, 1 + noise.dense.astype(jnp.int32), noise.repeats)
    recentres = noise.dense & search.done & jnp.all(points[0] == region.centre)
    repeats = jnp.where(recentres, jnp.maximum(repeats, 2), repeats)
    first, stride = (
        jnp.where(phase == AUDIT, local.audits + 1, 0),
        jnp.where(phase == SHARING, local.audits, 1),
    )
    # Until noise shows, all points share a stream, in case sharing will prove to help.
    shares = noise.exact | noise.shared | (phase == SHARING)
    meter = meters.order(
        jnp.where(asks, points, at[None]),
        jnp.where(asks, wanted, index == 0),
        jnp.where(phase == SHARING, 2, repeats),
        meters.streams(shares, first, stride),
    )
    return local._replace(search=search, meter=meter)
