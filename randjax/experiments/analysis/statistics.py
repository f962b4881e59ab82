"""Statistics of runs, on plain arrays. A failed run enters as infinity, worse than any other."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

RESAMPLES = 999
LARGEST_RESAMPLE = 2048
_RESAMPLES_AT_ONCE = 64
# Stands in for infinity while quantiles are interpolated.
_HUGE = 1e305
# A curve is bent if its two halves' slopes differ by this share of the steeper, or of 0.2.
_BEND = 1 / 3
_GENTLEST_SLOPE = 0.2


class Estimate(NamedTuple):
    """A statistic and its confidence interval: numbers, or arrays of them."""

    value: Any
    low: Any
    high: Any

    def within(self, least: float, most: float) -> "Estimate":
        """Cut to the values that the statistic can take."""
        return Estimate(*(np.clip(part, least, most) for part in self))

    def columns(self, name: str) -> dict[str, float]:
        """As three columns of a table."""
        return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, self), strict=True))


UNKNOWN = Estimate(math.nan, math.nan, math.nan)


def quantiles(sample: Float[np.ndarray, " n"], levels: Sequence[float]) -> Float[np.ndarray, " k"]:
    """NumPy's quantiles, except that infinities stay infinite rather than giving NaN."""
    found = np.quantile(np.clip(sample.astype(float), -_HUGE, _HUGE), levels)
    return np.where(abs(found) > _HUGE / 1e3, np.copysign(np.inf, found), found)


def median_interval(sample: Float[np.ndarray, " n"], confidence: float) -> Estimate:
    """The median with its percentile bootstrap interval, computed exactly.

    A resample's median is at most the j-th smallest value if at least half of its n draws are,
    which is a binomial event. So no resampling is needed, however large the sample.
    """
    from scipy.special import betaincinv

    count = len(sample)
    half = (count + 1) // 2
    share = betaincinv(half, count - half + 1, (1 - confidence) / 2)
    rank = max(math.ceil(count * share), 1)
    low, high = np.partition(sample, [rank - 1, count - rank])[[rank - 1, count - rank]]
    (median,) = quantiles(sample, [0.5])
    return Estimate(median, low, high) if count > 1 else UNKNOWN._replace(value=median)


def bootstrap(
    rows: Float[np.ndarray, "n k"], statistic: Callable[[Any], Any], confidence: float
) -> Estimate:
    """`statistic` with its percentile bootstrap interval over rows.

    `statistic` maps an array of shape (..., n, k) to shape (...). The interval of a very large
    sample is that of a subsample, narrowed by the square root of their ratio.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        value = float(statistic(rows))
        if len(rows) < 2 or not math.isfinite(value):
            return UNKNOWN._replace(value=value)
        rng = np.random.default_rng(0)
        some = rng.choice(len(rows), min(len(rows), LARGEST_RESAMPLE), replace=False)
        picks = some[rng.integers(len(some), size=(RESAMPLES, len(some)))]
        batches = np.array_split(picks, RESAMPLES // _RESAMPLES_AT_ONCE)
        replicates = np.concatenate([statistic(rows[batch]) for batch in batches])
        centre = value if len(some) == len(rows) else float(statistic(rows[some]))
        # A resample without a value might lie on either side.
        tail = (1 - confidence) / 2
        (low,) = quantiles(np.where(np.isnan(replicates), -np.inf, replicates), [tail])
        (high,) = quantiles(np.where(np.isnan(replicates), np.inf, replicates), [1 - tail])
        shrink = math.sqrt(len(some) / len(rows))
        return Estimate(value, value + shrink * (low - centre), value + shrink * (high - centre))


def proportion(successes: float, count: int, confidence: float) -> Estimate:
    """A share with Wilson's interval, which stays honest at 0 and 1. Ties make half successes."""
    from scipy.special import ndtri

    share, weight = successes / count, ndtri((1 + confidence) / 2) ** 2 / count
    centre, reach = share + weight / 2, math.sqrt(weight * (share * (1 - share) + weight / 4))
    low, high = (centre - reach) / (1 + weight), (centre + reach) / (1 + weight)
    return Estimate(share, low if share > 0 else 0.0, high if share < 1 else 1.0)


def first_hits(
    scores: Float[np.ndarray, "n m"],
    marks: Int[np.ndarray, " m"],
    spent: Int[np.ndarray, " n"],
    target: float,
) -> Float[np.ndarray, "n 2"]:
    """For each run, its evaluations until it reached `target` or ended, and whether it did."""
    reached = scores <= target
    success = reached.any(axis=1)
    cost = np.where(success, np.minimum(marks[reached.argmax(axis=1)], spent), spent)
    return np.stack([cost, success], axis=1).astype(float)


def expected_running_time(hits: Float[np.ndarray, "*batch n 2"]) -> Any:
    """All runs' evaluations over the number of successes: the mean cost, with restarts."""
    cost, successes = np.moveaxis(hits.sum(axis=-2), -1, 0)
    return np.where(successes > 0, cost / np.maximum(successes, 1), np.inf)


def exponent(
    scores: Float[np.ndarray, "n m"], marks: Int[np.ndarray, " m"], average: str, confidence: float
) -> Estimate:
    """The least-squares slope of the log of the average score against log evaluations."""
    if len(marks) < 2:
        return UNKNOWN
    return bootstrap(scores, lambda rows: _slope(_log_average(rows, average), marks), confidence)


def is_bent(
    scores: Float[np.ndarray, "n m"], marks: Int[np.ndarray, " m"], average: str, confidence: float
) -> bool:
    """Whether the curve's halves differ in slope, by much and by more than chance."""
    if len(marks) < 3:
        return False
    halves = slice(len(marks) // 2 + 1), slice(len(marks) // 2, None)

    def slopes(rows: Any) -> Any:
        heights = _log_average(rows, average)
        return np.stack([_slope(heights[..., half], marks[half]) for half in halves])

    with np.errstate(all="ignore"):
        early, late = slopes(scores)
    if not abs(late - early) > _BEND * max(abs(early), abs(late), _GENTLEST_SLOPE):
        return False
    _, low, high = bootstrap(scores, lambda rows: np.diff(slopes(rows), axis=0)[0], confidence)
    return not low <= 0 <= high


def _log_average(rows: Any, average: str) -> Any:
    reduce: Any = np.median if average == "median" else np.mean
    return np.log(reduce(rows, axis=-2).astype(float))


def _slope(heights: Any, marks: Int[np.ndarray, " m"]) -> Any:
    x = np.log(marks) - np.log(marks).mean()
    fitted = heights @ x / (x @ x)
    return np.where(np.isfinite(fitted), fitted, np.nan)


def sign_test(wins: int, losses: int) -> float:
    """The two-sided p-value for equal chances of a win and a loss."""
    from scipy import stats

    return stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1.0


def holm(p_values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Holm's adjustment for making all these tests at once."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)
