"""Optimal gains and error bounds of kernel stochastic approximation.

From Granichin (2003), "Optimal convergence rate of randomized stochastic approximation algorithms
under arbitrary noise". Step n of `kernel_sa` has radius β·n^(−1/(2γ)) and gain α·n^(−1+1/(2γ)).
"""

import math
from typing import Literal, NamedTuple

from randjax.checks.names import unknown_name
from randjax.gradients.estimators import Kernel, KernelMoments
from randjax.gradients.laws import Law, as_law
from randjax.theory.arithmetic import count_from_log, exp_or_inf, real


class Gains(NamedTuple):
    """The `alpha` and `beta` of `kernel_sa`."""

    alpha: float
    beta: float


def kernel_moments(
    *,
    smoothness: float = 2,
    dim: int = 1,
    kernel: Literal["radial", "product"] | None = None,
    law: Law | str = "uniform",
) -> KernelMoments:
    """K̂ = E‖K‖² and K̄ = E[‖Δ‖^γ·‖K‖] for `kernel_sa` with these options and its defaults.

    They come from quadrature, except the product kernel's K̄ for d > 1, which is a seeded Monte
    Carlo mean, good to about 1%. A moment beyond the largest float is infinity.
    """
    if kernel not in (None, "radial", "product"):
        raise ValueError(unknown_name("kernel", kernel, ("radial", "product")))
    gamma = real("smoothness", smoothness, at_least=2)
    return Kernel(smoothness=gamma, law=as_law(law), form=kernel).moments(dim)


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
