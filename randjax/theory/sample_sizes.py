"""How many points cover a box, and how many runs measure one point."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from randjax.checks.fields import whole_number
from randjax.checks.names import unknown_name
from randjax.theory.arithmetic import count_from_log, exp_or_inf, fraction, log_trials, real


def random_search_count(
    *,
    dim: int,
    accuracy: float,
    confidence: float,
    volume: float | None = None,
    widths: ArrayLike | None = None,
) -> int:
    """Uniform points needed to put one within `accuracy` of the optimum, with `confidence`.

    It is ⌈ln(1 − confidence)/ln(1 − p)⌉, where p = π^(d/2)·ε^d/(volume·Γ(d/2 + 1)) is the share
    of the box that the ball takes (Koplyk, Polenitsa and Ostapova, 2009). It covers some point,
    not the best-valued one, and assumes that the ball lies inside the box.

    Args:
        dim: The dimension d.
        accuracy: The Euclidean radius ε.
        confidence: The probability of at least one hit.
        volume: The box's volume. Default: 1.
        widths: In place of `volume`, which overflows at large d: the side, or each of the sides.
    """
    log_miss = math.log1p(-fraction("confidence", confidence))
    return count_from_log(log_trials(_log_ball_share(dim, accuracy, volume, widths), log_miss))


def random_search_wait(
    *, dim: int, accuracy: float, volume: float | None = None, widths: ArrayLike | None = None
) -> float:
    """The mean number of uniform points until the first hit: 1/p of `random_search_count`.

    It is infinity where it exceeds the largest float.
    """
    return exp_or_inf(-_log_ball_share(dim, accuracy, volume, widths))


def replication_count(
    *, sigma: float, error: float, confidence: float, samples: int | None = None
) -> int:
    """Runs whose mean is within `error` of the true value, with `confidence`.

    It is ⌈(σ·z/error)²⌉, with z the normal quantile at (1 + confidence)/2. Noise is taken to be
    independent, and its mean to be normal.

    Args:
        sigma: The standard deviation σ of one run.
        error: The largest acceptable error of the mean.
        confidence: The probability of keeping within it.
        samples: If σ is an estimate, the number of runs behind it. z is then Student's quantile,
            which restores the confidence (Stein's two-stage rule). The count includes these runs.
    """
    from scipy import special

    sigma, error = real("sigma", sigma, at_least=0), real("error", error)
    tail = (1 - fraction("confidence", confidence)) / 2
    if samples is None:
        least, quantile = 1, -special.ndtri(tail)
    else:
        least = whole_number("samples", samples, at_least=2)
        quantile = -special.stdtrit(least - 1, tail)
    if sigma * quantile == 0:
        return least
    return max(least, count_from_log(2 * (math.log(sigma * quantile) - math.log(error))))


def halton_bound(
    *,
    dim: int,
    discrepancy: float,
    lipschitz: float,
    exponent: float = 1.0,
    norm: Literal["sup", "euclidean"] = "euclidean",
) -> float:
    """How far above the minimum the best of a point set in the unit cube can be.

    If |f(x) − f(y)| ≤ L·‖x − y‖^η, the gap is at most L·D^(η/d) in the sup norm, and
    L·(√d·D^(1/d))^η in the Euclidean norm. This corrects the L·(2D)^(1/d) of Xiong, Wu, Qian and
    Zhao (2013).

    Args:
        dim: The dimension d.
        discrepancy: The set's extreme discrepancy D, over all boxes; not SciPy's L2 discrepancy.
        lipschitz: The constant L.
        exponent: The exponent η.
        norm: The norm in which L holds.
    """
    dim = whole_number("dim", dim, at_least=1)
    if real("discrepancy", discrepancy) > 1:
        raise ValueError(f"discrepancy must be at most 1, got {discrepancy!r}.")
    if norm not in ("sup", "euclidean"):
        raise ValueError(unknown_name("norm", norm, ("sup", "euclidean")))
    gap = float(discrepancy) ** (1 / dim) * (math.sqrt(dim) if norm == "euclidean" else 1)
    return real("lipschitz", lipschitz, at_least=0) * gap ** real("exponent", exponent)


def _log_ball_share(
    dim: int, accuracy: float, volume: float | None, widths: ArrayLike | None
) -> float:
    dim = whole_number("dim", dim, at_least=1)
    if widths is None:
        log_volume = 0.0 if volume is None else math.log(real("volume", volume))
    elif volume is not None:
        raise ValueError("Give volume or widths, not both.")
    else:
        sides = np.asarray(widths, float)
        if sides.shape not in ((), (dim,)) or not np.all(np.isfinite(sides) & (sides > 0)):
            raise ValueError(f"widths must be one positive number or {dim}, got {widths!r}.")
        log_volume = dim * float(np.mean(np.log(sides)))
    log_unit_ball = dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)
    return min(0.0, log_unit_ball + dim * math.log(real("accuracy", accuracy)) - log_volume)
