"""Optimal gains and error bounds of kernel stochastic approximation.

From Granichin (2003), "Optimal convergence rate of randomized stochastic approximation algorithms
under arbitrary noise". Step n of `kernel_sa` has radius β·n^(−1/(2γ)) and gain α·n^(−1+1/(2γ)).
"""

import itertools
import math
from typing import Literal, NamedTuple

import numpy as np

from randjax.core.fields import whole_number
from randjax.core.names import unknown_name
from randjax.theory.arithmetic import count_from_log, exp_or_inf, real


class Gains(NamedTuple):
    """The `alpha` and `beta` of `kernel_sa`."""

    alpha: float
    beta: float


class KernelMoments(NamedTuple):
    """What the theory needs of a kernel K: `second` is E‖K‖², and `bias` is E[‖Δ‖^γ·‖K‖]."""

    second: float
    bias: float


def kernel_moments(
    *, smoothness: float = 2, dim: int = 1, kernel: Literal["radial", "product"] = "radial"
) -> KernelMoments:
    """The moments of the kernel for perturbations uniform on [−½, ½].

    All are exact, except the product kernel's `bias` for d > 1. That is the upper bound
    (√d/2)^γ·√second, so the error bound still holds. A moment beyond the largest float is infinity.
    """
    gamma = real("smoothness", smoothness, at_least=2)
    dim = whole_number("dim", dim, at_least=1)
    if kernel not in ("radial", "product"):
        raise ValueError(unknown_name("kernel", kernel, ("radial", "product")))
    # Legendre polynomials on [−½, ½] have E[p_m²] = 1/(2m + 1).
    legendre = [np.polynomial.Legendre.basis(m, [-0.5, 0.5]) for m in range(math.ceil(gamma))]
    slopes = np.array([p.deriv()(0.0) for p in legendre])
    inverse_norms = 2 * np.arange(len(legendre)) + 1
    second = dim * float(np.sum(slopes**2 * inverse_norms))
    if kernel == "product" and dim > 1:
        level = sum(p(0.0) ** 2 * (2 * m + 1) for m, p in enumerate(legendre[:-1]))
        second *= exp_or_inf((dim - 1) * math.log(level))
        return KernelMoments(second, (math.sqrt(dim) / 2) ** gamma * math.sqrt(second))
    k0 = np.polynomial.Legendre(slopes * inverse_norms, [-0.5, 0.5])
    return KernelMoments(second, dim ** ((gamma + 1) / 2) * _absolute_moment(k0, gamma))


def granichin_rate(*, smoothness: float = 2) -> float:
    """The exponent (γ − 1)/γ: the mean squared error falls as n^(−rate), and no faster."""
    return 1 - 1 / real("smoothness", smoothness, at_least=2)


def granichin_threshold(*, convexity: float, smoothness: float = 2) -> float:
    """(γ − 1)/(2μγ), which α·β must exceed for the error to fall at `granichin_rate`."""
    return granichin_rate(smoothness=smoothness) / (2 * real("convexity", convexity))


def granichin_gains(
    *,
    convexity: float,
    holder: float,
    sigma: float,
    smoothness: float = 2,
    measurements: int = 2,
    nu: float = 0.0,
    independent: bool = True,
    moments: tuple[float, float] | None = None,
) -> Gains:
    """The gains that minimise `granichin_bound`.

    β = (V·K̂/(γ(γ − 1)·M²·K̄²))^(1/(2γ)) and α = 1/(μβ), where V = χ(ν + σ²/measurements). The
    paper has a stray factor 2 under the root.

    Args:
        convexity: The strong convexity μ of the mean objective f.
        holder: Its Hölder constant M. At γ = 2, half the Lipschitz constant of its gradient.
        sigma: The noise level σ. σ² bounds E[v²] for one measurement, and E[(v₊ − v₋)²/2] for
            two. For independent centred noise, both are its variance.
        smoothness: The Hölder smoothness γ ≥ 2.
        measurements: Evaluations a step, 2 or 1.
        nu: The objective's own share ν of the variance. If the noise is only additive, it is 0
            for two measurements and f(θ*)² for one.
        independent: Whether the noise is independent and centred (χ = 1) or arbitrary (χ = 2).
        moments: K̂ = E‖K‖² and K̄ = E[‖Δ‖^γ·‖K‖]. Default: one dimension and uniform
            perturbations. For more dimensions, pass `kernel_moments(smoothness=, dim=)`.
    """
    gamma, variance, bias = _logs(holder, sigma, smoothness, measurements, nu, independent, moments)
    beta = math.exp((variance - math.log(gamma * (gamma - 1)) - 2 * bias) / (2 * gamma))
    return Gains(1 / (real("convexity", convexity) * beta), beta)


def granichin_bound(
    *,
    steps: float,
    convexity: float,
    holder: float,
    sigma: float,
    smoothness: float = 2,
    measurements: int = 2,
    nu: float = 0.0,
    independent: bool = True,
    moments: tuple[float, float] | None = None,
) -> float:
    """The asymptotic bound on E‖θ − θ*‖² after n = `steps` steps with the optimal gains.

    It is n^(−(γ−1)/γ)·κ·K̂^((γ−1)/γ)·K̄^(2/γ), where
    κ = γ^((1+γ)/γ)·(γ − 1)^((1−γ)/γ)·μ⁻²·V^((γ−1)/γ)·M^(2/γ). It leaves out the start's error,
    which fades faster. The other arguments are those of `granichin_gains`.
    """
    gamma, variance, bias = _logs(holder, sigma, smoothness, measurements, nu, independent, moments)
    log_steps = math.log(real("steps", steps, at_least=1))
    return exp_or_inf(_log_constant(gamma, variance, bias, convexity) - (1 - 1 / gamma) * log_steps)


def granichin_evaluations(
    *,
    mean_squared_error: float,
    convexity: float,
    holder: float,
    sigma: float,
    smoothness: float = 2,
    measurements: int = 2,
    nu: float = 0.0,
    independent: bool = True,
    moments: tuple[float, float] | None = None,
) -> int:
    """The evaluations after which `granichin_bound` is at most `mean_squared_error`.

    To be within ε with probability δ, ask for ε²(1 − δ), by Markov's inequality. The other
    arguments are those of `granichin_gains`.
    """
    gamma, variance, bias = _logs(holder, sigma, smoothness, measurements, nu, independent, moments)
    log_error = math.log(real("mean_squared_error", mean_squared_error))
    log_steps = (_log_constant(gamma, variance, bias, convexity) - log_error) / (1 - 1 / gamma)
    return int(measurements) * count_from_log(log_steps)


def _logs(
    holder: float,
    sigma: float,
    smoothness: float,
    measurements: int,
    nu: float,
    independent: bool,
    moments: tuple[float, float] | None,
) -> tuple[float, float, float]:
    """Check the assumptions, and return γ, ln(V·K̂) and ln(M·K̄)."""
    gamma = real("smoothness", smoothness, at_least=2)
    if measurements not in (1, 2):
        raise ValueError(f"measurements must be 1 or 2, got {measurements!r}.")
    variance = real("nu", nu, at_least=0) + real("sigma", sigma, at_least=0) ** 2 / measurements
    if variance == 0:
        raise ValueError("sigma or nu must be positive: without noise no radius is optimal.")
    variance *= 1 if independent else 2
    second, bias = kernel_moments(smoothness=gamma) if moments is None else moments
    return (
        gamma,
        math.log(variance) + math.log(real("moments: second", second)),
        math.log(real("holder", holder)) + math.log(real("moments: bias", bias)),
    )


def _log_constant(gamma: float, log_variance: float, log_bias: float, convexity: float) -> float:
    return (
        (1 + 1 / gamma) * math.log(gamma)
        + (1 - 1 / gamma) * (log_variance - math.log(gamma - 1))
        + 2 / gamma * log_bias
        - 2 * math.log(real("convexity", convexity))
    )


def _absolute_moment(kernel: np.polynomial.Legendre, power: float) -> float:
    """E[|u|^power·|K(u)|] for an odd K, integrated between its roots, where it is smooth."""
    roots = np.real(kernel.trim(1e-9).roots())
    edges = [0.0, *np.sort(roots[(roots > 1e-9) & (roots < 0.5)]), 0.5]
    nodes, weights = np.polynomial.legendre.leggauss(64)
    total = 0.0
    for low, high in itertools.pairwise(edges):
        u = low + (high - low) * (nodes + 1) / 2
        total += (high - low) * float(np.sum(weights * u**power * np.abs(kernel(u))))
    return float(total)
