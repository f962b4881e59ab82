"""Statistics across problems, with stratified bootstrap intervals."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from randjax.experiments.analysis.statistics import LARGEST_RESAMPLE, RESAMPLES, Estimate

_RUNS_RESAMPLED = 2**15
_FEWEST_SEEDS_RESAMPLED = 64
_RESAMPLES_AT_ONCE = 32


class Strata:
    """Pools samples that have a row for each of a case's seeds. Every case has the same weight.

    The cases stay fixed and the seeds are resampled. A seed has the same key in every case, so
    its runs are correlated and are drawn together: drawing each case on its own would make three
    noise levels look like three times the evidence.
    """

    def __init__(self, seeds: Sequence[Int[np.ndarray, " n"]], confidence: float) -> None:
        from scipy.special import ndtri, stdtrit

        everyone = np.unique(np.concatenate(seeds))
        # Seeds that occur in the same cases replace each other, so no case changes its size.
        stratum = np.zeros(len(everyone), int)
        for own in seeds:
            stratum = np.unique(2 * stratum + np.isin(everyone, own), return_inverse=True)[1]
        most = np.clip(_RUNS_RESAMPLED // len(seeds), _FEWEST_SEEDS_RESAMPLED, LARGEST_RESAMPLE)
        share = min(most / len(everyone), 1)
        rng, members, counts = np.random.default_rng(0), [], []
        for number in range(stratum.max() + 1):
            own = everyone[stratum == number]
            size = math.ceil(share * len(own))
            members.append(own[:size])
            counts.append(rng.multinomial(size, np.full(size, 1 / size), RESAMPLES))
        drawn = np.concatenate(members)
        order = np.argsort(drawn)
        self._counts = np.hstack(counts)[:, order].astype(float)
        self._rows = [np.flatnonzero(np.isin(own, drawn)) for own in seeds]
        self._columns = [
            np.searchsorted(drawn[order], own[rows])
            for own, rows in zip(seeds, self._rows, strict=True)
        ]
        self._tails = [(1 - confidence) / 2, (1 + confidence) / 2]
        # Few seeds understate the spread, which Student's t makes good (Hesterberg 2015). Of very
        # many only a share is resampled, which overstates it by a known factor.
        n = float(np.median([len(own) for own in seeds]))
        widening = stdtrit(n - 1, self._tails[1]) / ndtri(self._tails[1])
        self._stretch = widening * math.sqrt(share * n / (n - 1)) if n > 1 else math.nan

    def mean(self, samples: Iterable[Float[np.ndarray, "n ..."]]) -> Estimate:
        """The mean over cases and seeds. Further axes, such as a curve's, are kept."""
        value: Any = 0.0
        by_seed: Any = None
        for sample, rows, columns in zip(samples, self._rows, self._columns, strict=True):
            if by_seed is None:
                by_seed = np.zeros((self._counts.shape[1], *sample.shape[1:]))
            value = value + sample.mean(axis=0, dtype=float)
            by_seed[columns] += sample[rows] / len(rows)
        replicates = np.tensordot(self._counts - 1, by_seed, 1) / len(self._rows)
        return self._estimate(value / len(self._rows), replicates)

    def interquartile_mean(self, samples: Sequence[Float[np.ndarray, " n"]]) -> Estimate:
        """The mean of the middle half of all runs (Agarwal et al. 2021)."""
        values, weights, _ = _sorted(samples)
        value = _middle_half(values, weights)
        values, weights, order = _sorted([s[r] for s, r in zip(samples, self._rows, strict=True)])
        columns = np.concatenate(self._columns)[order]
        replicates = [
            _middle_half(values, self._counts[i : i + _RESAMPLES_AT_ONCE, columns] * weights)
            for i in range(0, RESAMPLES, _RESAMPLES_AT_ONCE)
        ]
        return self._estimate(value, np.concatenate(replicates) - _middle_half(values, weights))

    def _estimate(self, value: Any, deviations: Any) -> Estimate:
        low, high = self._stretch * np.quantile(deviations, self._tails, axis=0)
        return Estimate(value, value + np.minimum(low, 0), value + np.maximum(high, 0))


def _sorted(samples: Sequence[Any]) -> tuple[Any, Any, Any]:
    """All the values in order, with weights that sum to 1, and the permutation."""
    values = np.concatenate(samples)
    weights = np.concatenate([np.full(len(s), 1 / len(s) / len(samples)) for s in samples])
    order = np.argsort(values, kind="stable")
    return values[order], weights[order], order


def _middle_half(values: Float[np.ndarray, " n"], weights: Float[np.ndarray, "*b n"]) -> Any:
    inside = np.diff(np.clip(np.cumsum(weights, axis=-1), 0.25, 0.75), prepend=0.25, axis=-1)
    return 2 * inside @ values
