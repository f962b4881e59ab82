"""The moments K̂ = E‖K‖² and K̄ = E[‖Δ‖^γ·‖K‖] of a kernel, which set the optimal gains."""

import math

import numpy as np

from randjax.gradients.kernels import build_kernels
from randjax.gradients.laws import Law

NODES = 256
_DRAWS = 8192


def radial_moments(law: Law, smoothness: float, dim: int) -> tuple[float, float]:
    """Both moments of the radial form, by quadrature."""
    k0, _ = build_kernels(smoothness=smoothness, law=law)
    u, mass = law.quadrature(NODES)
    scalar_bias = float(mass @ (np.abs(u) ** smoothness * np.abs(k0(u))))
    return dim * float(mass @ k0(u) ** 2), dim ** ((smoothness + 1) / 2) * scalar_bias


def product_second_moment(law: Law, smoothness: float, dim: int) -> float:
    """K̂ = d·E[K0²]·E[K1²]^(d−1) of the product form; infinite if it overflows."""
    k0, k1 = build_kernels(smoothness=smoothness, law=law)
    u, mass = law.quadrature(math.ceil(smoothness))
    with np.errstate(over="ignore"):
        growth = np.average(k1(u) ** 2, weights=mass) ** float(dim - 1)
        return float(dim * (mass @ k0(u) ** 2) * growth)


def product_bias_moment(law: Law, smoothness: float, dim: int) -> float:
    """K̄ of the product form, which has no closed form, by seeded importance sampling."""
    k0, k1 = build_kernels(smoothness=smoothness, law=law)
    u, mass = law.quadrature(NODES)
    slope, level = k0(u), np.maximum(np.abs(k1(u)), 1e-30)
    # ‖K‖ = Π|K1|·√Σ(K0/K1)². Tilting the law by about |K1| removes the product's heavy tail.
    tilt = np.sqrt(level**2 + slope**2 / (dim * (mass @ slope**2)))
    total = mass @ tilt
    # Only the number of entries at each node matters, so the cost does not grow with d.
    counts = np.random.default_rng(0).multinomial(dim, mass * tilt / total, _DRAWS)
    with np.errstate(over="ignore"):
        product = np.exp(counts @ np.log(level * total / tilt))
        norms = product * np.sqrt(counts @ (slope / level) ** 2)
        return float(np.mean((counts @ u**2) ** (smoothness / 2) * norms))
