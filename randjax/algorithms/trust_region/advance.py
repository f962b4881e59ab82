"""What a local search does with the values that it asked for."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.trust_region import archive as archives
from randjax.algorithms.trust_region import planning, polls, replications
from randjax.algorithms.trust_region import region as regions
from randjax.algorithms.trust_region import streams as sharing
from randjax.algorithms.trust_region.requests import with_request
from randjax.algorithms.trust_region.search import (
    ADVANCE,
    CENTRE,
    POLL,
    REPEAT,
    SHARING,
    LocalSearch,
)
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# Within this share of its first size, a region's points can agree through rounding alone.
_NARROW = 0.01
# A surprise is repeated, up to so often, if it is within these multiples of a typical outlier.
_MOST_CHECKS, _SMALLEST_OUTLIER, _LARGEST_OUTLIER = 8, 0.03, 10.0
# Under noise in every value, a value so many errors lower than expected may be an outlier.
_LUCKY_IN_ERRORS = 5.0
# The centre is repeated whenever the count of points has grown by this factor.
_AUDIT_SPACING = 2.5
# Replications double only while the budget still buys this many points for each dimension; or the
# fewest, if the search has fitted its streams.
_LAST_POINTS, _FEWEST_POINTS = 4.0, 1.5
# The minimum of a mean over n streams is taken to be off by 0.6 / √n of the distance travelled. A
# region 8 times narrower than that is fitting its sample of streams.
_SAMPLING_ERROR, _OVERFITTED = 0.6, 8.0
_GROWTH_WITH_STREAMS = 1.5


def advance(
    local: LocalSearch,
    key: PRNGKeyArray,
    points: Float[Array, "b d"],
    values: Float[Array, " b"],
    left: Float[Array, ""],
    task: Task,
) -> LocalSearch:
    """Take the values of the last batch, with `left` evaluations to go after them."""
    local = local._replace(request=replications.record(local.request, task.snap(points), values))
    local = jax.lax.cond(local.request.done, _check_outliers, lambda same: same, local)

    def act(local: LocalSearch) -> LocalSearch:
        takers = (
            lambda it: _take_centre(it, task),
            _take_repeat,
            _take_sharing,
            lambda it: _take_points(key, it, left, task),
            *([] if local.poll is None else [lambda it: _take_poll(it, task)]),
        )
        return with_request(jax.lax.switch(local.measuring, takers, local), task)

    return jax.lax.cond(local.request.done, act, lambda same: same, local)


def needs_values(local: LocalSearch, mask: Bool[Array, " b"]) -> Bool[Array, ""]:
    """False once the budget is spent, so that a finished seed costs nothing under vmap."""
    return mask.any() | ~local.request.wanted.any()


def _check_outliers(local: LocalSearch) -> LocalSearch:
    """Request again the values that may be outliers. One that became the centre would stay it."""
    request, region, noise = local.request, local.region, local.noise
    values, repeated = request.values, local.checks > 0
    surprise = values - region.value + replications.padded(region.promised, len(values))
    # Where most values are exact, every gain and every surprise must be seen twice in a row.
    least = jnp.minimum(_SMALLEST_OUTLIER * noise.gap, region.span)
    surprising = (abs(surprise) > least) & (surprise < _LARGEST_OUTLIER * noise.gap)
    suspect = local.outliers & ((values < region.value) | surprising)
    suspect &= ~(repeated & (values == local.readings)) & (local.checks < _MOST_CHECKS)
    # Where none is, a gain that neither the model nor the noise explains gets one second opinion.
    lucky = surprise < -region.span - _LUCKY_IN_ERRORS * local.kind.error
    suspect |= local.stochastic & lucky & ~repeated
    suspect &= request.wanted & jnp.isfinite(values)
    suspect &= (local.measuring == ADVANCE) | (local.measuring == CENTRE)

    # A suspect is likely to differ from its first repeat, so that pair counts only if it ties.
    row = jnp.argmax(request.wanted)
    counts = repeated & ((local.checks > 1) | (values[row] == local.readings[row]))
    again = replications.order(request.points, suspect, request.repeats, request.shared)
    believed = jnp.where(local.stochastic & repeated, jnp.maximum(values, local.readings), values)
    return local._replace(
        noise=noise.with_repeat(values[row], jnp.where(counts, local.readings[row], jnp.inf)),
        request=select(suspect.any(), again, request),
        readings=jnp.where(request.wanted | ~repeated, believed, local.readings),
        checks=jnp.where(suspect.any(), local.checks + 1, 0),
    )


def _take_centre(local: LocalSearch, task: Task) -> LocalSearch:
    """The centre's first value, a second opinion among outliers, or its mean on more streams."""
    if not task.is_plain:  # It was rounded or repaired.
        local = local._replace(region=local.region._replace(centre=local.request.points[0]))
    return _with_centre_value(local, local.readings[0])._replace(measuring=jnp.int32(ADVANCE))


def _take_repeat(local: LocalSearch) -> LocalSearch:
    """Compare two values of the centre. Under noise both are new, since its own is a fitted one."""
    region, (first, second) = local.region, local.request.means[:, 0]
    first = jnp.where(local.request.counts[0, 0] > 0, first, jnp.inf)
    second = jnp.where(local.request.counts[1, 0] > 0, second, jnp.inf)
    noise = local.noise.with_repeat(first, jnp.where(local.stochastic, second, region.value))
    elsewhere = jnp.any(region.archive.points != region.centre[None], axis=1)
    rounded = jnp.any(elsewhere & (region.archive.values == first) & (first < jnp.inf))
    rounded &= jnp.any(local.extents > _NARROW * local.scale) & ~noise.exact
    after = local._replace(
        noise=noise._replace(rounded=noise.rounded | rounded),
        audits=local.audits + 1,
        next_audit=_AUDIT_SPACING * local.points + 1,
    )
    fresh = jnp.minimum(first, second)
    was_lucky = local.stochastic & (fresh - region.value > _LUCKY_IN_ERRORS * noise.gap)
    corrected = _with_centre_value(after, fresh)._replace(next_audit=local.next_audit)
    after = select(was_lucky & (fresh < jnp.inf), corrected, after)
    # If two values differ among outliers, a third decides which of them was one.
    measuring = jnp.where(after.outliers & (first != region.value), CENTRE, ADVANCE)
    return after._replace(measuring=jnp.int32(jnp.where(_is_untested(after), SHARING, measuring)))


def _take_sharing(local: LocalSearch) -> LocalSearch:
    pair, verdict = local.request.means[:, 0], local.streams.verdict
    pair = jnp.where(local.request.counts[:, 0] > 0, pair, jnp.nan)
    streams = sharing.with_pair(local.streams, pair)
    # The older values are of stream 0, so the centre's must be too before they shift together.
    value = jnp.where(streams.shared, pair[0], local.region.value)
    local = local._replace(
        region=local.region._replace(value=value),
        noise=select(verdict == sharing.UNTESTED, local.noise.with_repeat(*pair), local.noise),
        streams=streams,
        repeats=jnp.where(streams.shared, 2, local.repeats),
    )
    local = select(streams.shared, _with_centre_value(local, local.readings[0]), local)
    goes_on = (streams.verdict == sharing.BESIDE) | (streams.verdict == sharing.AGAIN)
    after = jnp.where(local.outliers & (pair[0] != local.region.value), CENTRE, ADVANCE)
    soon = local.points + len(local.start) + 1
    return local._replace(
        measuring=jnp.where(goes_on, SHARING, after).astype(jnp.int32),
        next_audit=jnp.where(streams.verdict == sharing.UNTESTED, soon, local.next_audit),
    )


def _is_untested(local: LocalSearch) -> Bool[Array, ""]:
    return (local.streams.verdict == sharing.UNTESTED) & ~local.noise.exact


def _with_centre_value(local: LocalSearch, value: Float[Array, ""]) -> LocalSearch:
    """Set the centre's value, in the archive too. Means over fewer streams shift along with it."""
    region, archive = local.region, local.region.archive
    shift = value - region.value
    shift = jnp.where(local.streams.shared & jnp.isfinite(shift), shift, 0)
    there = jnp.all(archive.points == region.centre[None], axis=1) & jnp.isfinite(archive.values)
    row = jnp.argmin(jnp.where(there, archive.values, jnp.inf))
    row = jnp.where(there.any(), row, jnp.argmax(archive.values))
    row = jnp.arange(len(there)) == row
    archive = archives.Archive(
        points=jnp.where(row[:, None], region.centre[None], archive.points),
        values=jnp.where(row, value, archive.values + shift),
        repeats=jnp.where(row, local.repeats.astype(value.dtype), archive.repeats),
        ages=archive.ages,
    )
    return local._replace(
        region=region._replace(value=value, archive=archive),
        streams=local.streams._replace(imbalance=local.request.imbalance[0]),
    )


def _take_points(
    key: PRNGKeyArray, local: LocalSearch, left: Float[Array, ""], task: Task
) -> LocalSearch:
    """Pass the values to the region, and let it plan its next points."""
    values, before, request, kind = local.readings, local.region, local.request, local.kind
    region = regions.repaired(before, request.points[0])
    failed, count = request.wanted & jnp.isinf(values), jnp.sum(request.wanted, dtype=jnp.int32)
    region = regions.with_failures(region, request.points, failed, count)
    region = regions.observe(region, request.points, values, kind)
    moved = jnp.any(region.centre != before.centre)
    local = _with_noise_gauged(local)
    imbalance = jnp.where(moved, request.imbalance[jnp.argmin(values)], local.streams.imbalance)
    local = local._replace(region=region, streams=local.streams._replace(imbalance=imbalance))

    refines, averages, widening = _replication(local, left)
    region = region._replace(frame=region.frame * widening, inverse=region.inverse / widening)
    gain = jnp.where(before.is_planned, before.value - values[0], 0)
    region = planning.plan(key, region, gain, kind, local.scale, task)
    points = local.points + jnp.sum(jnp.isfinite(values), dtype=task.dtype)
    # A centre that a step has just failed to beat is the likeliest to owe its value to luck.
    audits = ~local.streams.shared & (points >= local.next_audit) & (~moved | (local.audits < 1))
    # Replications on one stream would show no noise, so sharing is tested before any are made.
    tests = _is_untested(local) & (audits | (region.purpose == regions.LEARN))
    measuring = jnp.select([refines, tests, audits], [CENTRE, SHARING, REPEAT], ADVANCE)
    if local.poll is not None:
        poll = select(measuring == ADVANCE, polls.after_step(local.poll, region, task), local.poll)
        local, measuring = local._replace(poll=poll), jnp.where(poll.left > 0, POLL, measuring)
    return local._replace(
        region=region._replace(ended=region.ended & (measuring == ADVANCE)),
        repeats=jnp.where(refines | averages, 2 * local.repeats, local.repeats),
        streams=local.streams._replace(
            disagreement=jnp.where(refines, 0, local.streams.disagreement)
        ),
        measuring=measuring.astype(jnp.int32),
        points=points,
    )


def _with_noise_gauged(local: LocalSearch) -> LocalSearch:
    """Note what the first point's replications say of the noise and of the streams."""
    request, region, noise = local.request, local.region, local.noise
    change, imbalance = local.readings[0] - region.value, request.imbalance[0]
    streams = sharing.with_change(local.streams, change, imbalance, len(region.centre))
    # Noise often shrinks with the value, so each visit to the centre gauges it anew. Two halves of
    # n replications differ by √(2/n) of what two single values do.
    revisited = local.stochastic & jnp.all(request.points[0] == region.centre) & request.wanted[0]
    gap = imbalance * jnp.sqrt(2 * request.repeats.astype(imbalance.dtype))
    first = jnp.where(revisited & jnp.all(request.counts[:, 0] > 0), gap, jnp.inf)
    return local._replace(noise=noise.with_repeat(first, jnp.zeros_like(gap)), streams=streams)


def _replication(local: LocalSearch, left: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """Whether to double the shared streams, or the fresh repeats; and the region's widening."""
    region, streams, repeats = local.region, local.streams, local.kind.repeats
    rounds = left / (2 * repeats * (len(region.centre) + 1))
    travelled = jnp.maximum(local.scale, abs(region.centre - local.start))
    reopening = _SAMPLING_ERROR * jax.lax.rsqrt(repeats) / jnp.max(local.extents / travelled)
    overfits = streams.differ & (reopening > _OVERFITTED)
    refines = (streams.too_few & (rounds > _LAST_POINTS)) | (overfits & (rounds > _FEWEST_POINTS))
    filled = region.hidden.astype(left.dtype) > len(region.archive.values) * jnp.log2(2 * repeats)
    averages = local.stochastic & filled & (rounds > _LAST_POINTS)
    return refines, averages, jnp.where(refines, jnp.maximum(reopening, _GROWTH_WITH_STREAMS), 1)


def _take_poll(local: LocalSearch, task: Task) -> LocalSearch:
    assert local.poll is not None
    news = local.request.points, local.readings, local.kind
    poll, region = polls.record(local.poll, local.region, *news, local.scale, task)
    measuring = jnp.where(poll.left > 0, POLL, ADVANCE).astype(jnp.int32)
    return local._replace(poll=poll, region=region, measuring=measuring)
