"""Recover Granichin's convergence rate from an experiment.

With a kernel fitted to smoothness γ, the mean squared error of randomised stochastic
approximation falls as n^(−(γ−1)/γ). On (x − 2)², the regret is that squared error. The script
prints the fitted exponents beside the theory, and draws them in rates.png.

Reference: Granichin (2003), "Optimal convergence rate of randomized stochastic approximation
algorithms under arbitrary noise".
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array, Float

import randjax

SMOOTHNESS = (2, 3, 5)


def parabola(x: Float[Array, " 1"]) -> Float[Array, ""]:
    return jnp.sum((x - 2.0) ** 2)


def main() -> None:
    methods = {
        f"γ = {gamma}": randjax.KernelSA(smoothness=gamma, alpha=0.25, beta=2.0, project=(0.0, 5.0))
        for gamma in SMOOTHNESS
    }
    problem = randjax.Problem(parabola, x0=[3.0], minimum=0.0, minimizer=2.0)
    results = randjax.compare(methods, problem, seeds=512, budget=40_000, noise="uniform:0.5")
    fits = results.exponents(average="mean", start=1000)

    figure, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
    for gamma, fit, ax in zip(SMOOTHNESS, fits.itertuples(), axes, strict=True):
        theory = -(gamma - 1) / gamma
        print(
            f"{fit.method}: theory {theory:.3f}, fitted {fit.exponent:.3f} "
            f"({fit.exponent_low:.3f} to {fit.exponent_high:.3f})"
        )
        assert abs(fit.exponent - theory) < 0.08
        randjax.plots.convergence(
            results, methods=str(fit.method), average="mean", band="interval", slope=theory, ax=ax
        )
        ax.set(title="", ylabel="mean squared error")
        ax.label_outer()
    figure.savefig("rates.png", dpi=150)


if __name__ == "__main__":
    main()
