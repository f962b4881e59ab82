"""Common random numbers: whether sharing streams cancels the noise, and how many are enough.

If nearby points give nearly the same value on one stream, a mean over a fixed set of streams is a
function with no noise, and the search can interpolate it. Its minimum is off by sampling error, so
the set doubles whenever its even and its odd half disagree about which point is better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.core.task import Task

# The test measures streams 0 and 1 at the centre, then beside it, and then at the centre again,
# since fresh noise passes one comparison by chance a few times in a hundred.
UNTESTED, BESIDE, AGAIN, SHARED, FRESH = range(5)
# Sharing helps if it leaves less than this share of the difference between two streams.
_SHARED_BELOW = 0.2
# Streams are added when this share of a change in value is their own disagreement.
_DISAGREEMENT, _SLIGHT_DISAGREEMENT = 0.4, 0.1


class Streams(NamedTuple):
    """What is known about sharing.

    Attributes:
        verdict: The next part of the test, or its result.
        at_centre: The centre's values on streams 0 and 1 in that test.
        disagreement: How far the even and the odd streams have lately differed about a change.
        imbalance: How far the even streams' mean at the centre lies above that of all.
    """

    verdict: Int[Array, ""]
    at_centre: Float[Array, " 2"]
    disagreement: Float[Array, ""]
    imbalance: Float[Array, ""]

    @property
    def shared(self) -> Bool[Array, ""]:
        return self.verdict == SHARED

    @property
    def differ(self) -> Bool[Array, ""]:
        """Whether sharing leaves any noise in the differences between points."""
        return self.shared & (self.disagreement > _SLIGHT_DISAGREEMENT)

    @property
    def too_few(self) -> Bool[Array, ""]:
        """Whether the search has narrowed to where it would fit its sample of streams."""
        return self.shared & (self.disagreement > _DISAGREEMENT)


def begin(task: Task) -> Streams:
    """Untested, unless the objective takes no random numbers from the run."""
    zeros = jnp.zeros(2, task.dtype)
    verdict = UNTESTED if task.seeded is None else jnp.where(task.seeded, UNTESTED, FRESH)
    return Streams(jnp.int32(verdict), zeros, zeros[0], zeros[0])


def with_pair(streams: Streams, pair: Float[Array, " 2"]) -> Streams:
    """Take the two values of one part of the test."""
    first = streams.verdict == UNTESTED
    at_centre = jnp.where(first, pair, streams.at_centre)
    passes = jnp.sum(abs(pair - at_centre)) < _SHARED_BELOW * abs(at_centre[0] - at_centre[1])
    verdict = jnp.where(passes, streams.verdict + 1, FRESH)
    # Two streams that agree at the centre say nothing, so the test waits for another centre.
    verdict = jnp.where(first & (pair[0] == pair[1]), UNTESTED, verdict)
    return streams._replace(verdict=verdict, at_centre=jnp.nan_to_num(at_centre))


def with_change(streams: Streams, change: Array, imbalance: Array, dim: int) -> Streams:
    """Note how far the two halves of the streams differ about a change from the centre."""
    error = abs(imbalance - streams.imbalance)
    share = jnp.where(change == 0, 1, error / (error + abs(change)))
    share = jnp.where(jnp.isfinite(change), share, streams.disagreement)
    return streams._replace(
        disagreement=streams.disagreement + (share - streams.disagreement) / (dim + 2)
    )
