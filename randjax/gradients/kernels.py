"""Granichin's kernels, built from the orthonormal polynomials of a law."""

import dataclasses
import functools
import math
import numbers
from typing import Any

import numpy as np

from randjax.gradients.laws import Law, as_law


@dataclasses.dataclass(frozen=True)
class Series:
    """Σ coefficients[m]·p_m(u), for polynomials p_m given by their three-term recurrence.

    The recurrence, spreads[m+1]·p_(m+1) = (u − centres[m])·p_m − spreads[m]·p_(m−1), stays
    accurate in float32 at degrees where a sum of powers cancels badly.
    """

    coefficients: tuple[float, ...]
    centres: tuple[float, ...]
    spreads: tuple[float, ...]

    def __call__(self, u: Any) -> Any:
        """Evaluate at a number, a NumPy or JAX array, or a `numpy.polynomial.Polynomial`."""
        previous, current = 0.0, u**0
        total = self.coefficients[0] * current
        for m, coefficient in enumerate(self.coefficients[1:]):
            following = (u - self.centres[m]) * current - self.spreads[m] * previous
            previous, current = current, following / self.spreads[m + 1]
            total = total + coefficient * current
        return total


def build_kernels(*, smoothness: float = 2, law: Law | str = "uniform") -> tuple[Series, Series]:
    """Return the polynomials (K0, K1) that cancel Taylor terms up to degree ℓ = ⌈smoothness⌉ − 1.

    With p_m the orthonormal polynomials of the law,

        K0(u) = Σ_{m ≤ ℓ} p_m′(0)·p_m(u),    K1(u) = Σ_{m < ℓ} p_m(0)·p_m(u),

    so E[q·K0] = q′(0) for any polynomial q of degree ≤ ℓ, and E[q·K1] = q(0) for degree < ℓ.

    Args:
        smoothness: The Hölder smoothness γ ≥ 2 of the objective.
        law: "uniform", "arcsine", "signs" or a `Law`. A discrete law needs ℓ + 1 points, or ℓ
            if it is symmetric and ℓ is even.

    Reference:
        Granichin 2003, "Optimal convergence rate of randomized stochastic approximation
        algorithms under arbitrary noise".
    """
    if not isinstance(smoothness, numbers.Real) or not 2 <= smoothness < math.inf:
        raise ValueError(
            f"smoothness must be a finite Python number, at least 2, got {smoothness!r}."
        )
    return _build(math.ceil(smoothness) - 1, as_law(law))


@functools.lru_cache(maxsize=128)
def _build(degree: int, law: Law) -> tuple[Series, Series]:
    nodes, weights = law.quadrature(degree + 1)
    centres, spreads = [], [0.0]
    # Stieltjes' procedure. Each row holds p_m at the nodes, then p_m(0), then p_m′(0).
    points = np.append(nodes, [0.0, 0.0])
    rows = [np.zeros_like(points), np.append(np.ones_like(nodes), [1.0, 0.0])]
    for m in range(degree):
        centres.append(float(weights @ (nodes * rows[-1][:-2] ** 2)))
        row = (points - centres[m]) * rows[-1] - spreads[m] * rows[-2]
        row[-1] += rows[-1][-2]
        if m + 1 == nodes.size:
            # This polynomial vanishes on the whole support, so the sum can do without it only
            # if it is the last and its slope at 0 is zero.
            if m + 1 == degree and abs(row[-1]) < 1e-9:
                break
            raise ValueError(
                f"law has too few points ({nodes.size}) for a smoothness above {degree}. Give it "
                f"at least {degree + 1} points, use law='uniform', or lower smoothness."
            )
        spreads.append(math.sqrt(weights @ row[:-2] ** 2))
        rows.append(row / spreads[-1])
    values, slopes = np.array(rows[1:])[:, -2:].T
    recurrence = tuple(centres), tuple(spreads)
    return Series(_trim(slopes), *recurrence), Series(_trim(values[:degree]), *recurrence)


def _trim(coefficients: np.ndarray) -> tuple[float, ...]:
    """Drop the last terms where a symmetric law makes them zero up to rounding."""
    kept = np.flatnonzero(np.abs(coefficients) > 1e-12 * np.abs(coefficients).max())
    return tuple(coefficients[: kept[-1] + 1].tolist())
