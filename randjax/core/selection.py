"""Whether one point is better than another, on the evidence of a few noisy values of each.

Only order statistics are used, so a single outlier decides nothing. The same code runs in NumPy
and in JAX.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from randjax.variables.markers.marker import namespace

# A challenger wins if it leads by this many times the noise, over the root of the count of values.
_MARGIN = 4.0


class Evidence(NamedTuple):
    """What the values at each of several points show.

    Attributes:
        counts: How many values each point has.
        low, high: The tertiles of each point's values. With none they are `-inf` and `inf`, so
            that the point can neither lose nor win.
        noise: The median difference between successive values at one point, or `inf` if no point
            has two. For normal noise it is close to the standard deviation.
    """

    counts: Int[Array, " k"]
    low: Float[Array, " k"]
    high: Float[Array, " k"]
    noise: Float[Array, ""]

    @classmethod
    def of(
        cls, lucky: Float[Array, " k"], table: Float[Array, "k n"], counts: Int[Array, " k"]
    ) -> "Evidence":
        """Summarise each point's row: so many `counts` of values, then NaN. A failure is `inf`.

        A `lucky` value is one that singled its point out. It shows how far the noise reaches, but
        not how good the point is.
        """
        xp = namespace(table)
        low, high = _ranked(table, xp.stack([counts // 3, counts - 1 - counts // 3]))
        steps = abs(table - xp.concatenate([lucky[:, None], table[:, :-1]], axis=1)).ravel()
        finite = xp.isfinite(steps)
        middles = (xp.sum(finite, dtype=np.int32) - np.array([[0], [1]], np.int32)) // 2
        noise = xp.mean(_ranked(xp.where(finite, steps, np.nan)[None], middles))
        return cls(counts, xp.where(counts > 0, low, -np.inf), high, noise)

    def beats(self) -> Bool[Array, "k k"]:
        """Whether the point of each row is better than that of each column, beyond the noise."""
        xp = namespace(self.low)
        fewer = xp.minimum(self.counts[:, None], self.counts[None]).astype(self.low.dtype)
        lead = self.low[None] - self.high[:, None]
        return (lead > _MARGIN * self.noise / xp.sqrt(fewer)) | (lead == np.inf)


def _ranked(table: Float[Array, "k n"], ranks: Int[Array, "r k"]) -> Float[Array, "r k"]:
    """The values with these ranks in their rows, from 0. A sort would compile more slowly."""
    xp = namespace(table)
    at_most = xp.sum(table[:, None, :] <= table[:, :, None], axis=2, dtype=np.int32)
    enough = at_most[None] > xp.maximum(ranks, 0)[:, :, None]
    return xp.min(xp.where(enough, table[None], np.inf), axis=2)
