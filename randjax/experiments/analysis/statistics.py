"""Statistics of runs, on plain arrays. A failed run enters as infinity, worse than any other."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

_RESAMPLES = 999
_LARGEST_RESAMPLE = 2048
_RESAMPLES_AT_ONCE = 64
# Stands in for infinity while quantiles are interpolated.
_HUGE = 1e305


class Estimate(NamedTuple):
    """A statistic and its confidence interval."""

    value: float
    low: float
    high: float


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
    from scipy import stats

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        value = float(statistic(rows))
        if len(rows) < 2 or not math.isfinite(value):
            return UNKNOWN._replace(value=value)
        rng = np.random.default_rng(0)
        some = rng.choice(len(rows), min(len(rows), _LARGEST_RESAMPLE), replace=False)
        replicates = stats.bootstrap(
            (some,),
            lambda picks, axis: statistic(rows[picks]),
            n_resamples=_RESAMPLES,
            batch=_RESAMPLES_AT_ONCE,
            method="percentile",
            rng=rng,
        ).bootstrap_distribution
        centre = value if len(some) == len(rows) else float(statistic(rows[some]))
        # A resample without a value might lie on either side.
        tail = (1 - confidence) / 2
        (low,) = quantiles(np.where(np.isnan(replicates), -np.inf, replicates), [tail])
        (high,) = quantiles(np.where(np.isnan(replicates), np.inf, replicates), [1 - tail])
        shrink = math.sqrt(len(some) / len(rows))
        return Estimate(value, value + shrink * (low - centre), value + shrink * (high - centre))


def proportion(successes: int, count: int, confidence: float) -> Estimate:
    """A share with Wilson's interval, which stays honest at 0 and 1."""
    from scipy import stats

    interval = stats.binomtest(successes, count).proportion_ci(confidence, "wilson")
    return Estimate(successes / count, interval.low, interval.high)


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
    x = np.log(marks) - np.log(marks).mean()
    reduce: Any = np.median if average == "median" else np.mean

    def slope(rows: Any) -> Any:
        fitted = np.log(reduce(rows, axis=-2).astype(float)) @ x / (x @ x)
        return np.where(np.isfinite(fitted), fitted, np.nan)

    return bootstrap(scores, slope, confidence)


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
