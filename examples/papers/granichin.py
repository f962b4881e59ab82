"""Granichin's example, f = x² − 4x − 2: the optimal rate, and noise that fools finite differences.

The script prints the paper's bound beside our error, and draws granichin.png.

Reference: Granichin (2003), "Optimal convergence rate of randomized stochastic approximation
algorithms under arbitrary noise".
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import randjax
from randjax import problems, theory


def parabola(x: Float[Array, ""]) -> Float[Array, ""]:
    return x**2 - 4 * x - 2


def errors(method: randjax.Algorithm, noise: str) -> tuple[np.ndarray, np.ndarray]:
    """Numbers of steps, and the mean squared error after each."""
    objective = problems.add_noise(parabola, noise)

    def run(key: PRNGKeyArray) -> randjax.Result:
        return randjax.minimize(
            objective, 3.0, key=key, budget=20_000, method=method, confirm=0, history=40
        )

    history = jax.vmap(run)(jax.random.split(jax.random.key(0), 500)).history
    assert history is not None
    steps = np.asarray(history.evaluations[0]) // 2
    return steps[steps >= 10], np.mean((np.asarray(history.x) - 2) ** 2, axis=0)[steps >= 10]


def main() -> None:
    alpha, beta = theory.granichin_gains(convexity=2, holder=1, sigma=12**-0.5)
    kernel = randjax.KernelSA(alpha=alpha, beta=beta)
    n, error = errors(kernel, "uniform:0.5")
    bound = theory.granichin_bound(steps=1, convexity=2, holder=1, sigma=12**-0.5) / np.sqrt(n)
    slope = np.polyfit(np.log(n[n >= 100]), np.log(error[n >= 100]), 1)[0]
    print(f"{'':30}{'paper':>10}{'ours':>10}")
    print(f"{'slope of the error':30}{-0.5:10.2f}{slope:10.2f}")
    print(f"{'error at n = 10,000, at most':30}{bound[-1]:10.1e}{error[-1]:10.1e}")
    assert abs(slope + 0.5) < 0.08 and error[-1] < bound[-1]

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    left.loglog(n, error, label="kernel_sa")
    left.loglog(n, bound, "k--", label="the paper's bound, slope −1/2")
    left.set(title="Independent noise", xlabel="steps", ylabel="mean squared error")
    methods = {"kernel_sa": kernel, "kiefer_wolfowitz": randjax.KieferWolfowitz(a=0.5, c=1)}
    misses = {}
    for name, method in methods.items():
        n, error = errors(method, "alternating:0.5,0.25")
        right.loglog(n, error, label=name)
        misses[name] = error[-1] ** 0.5
        print(f"Under alternating noise, {name} ends {misses[name]:.3f} from the optimum.")
    assert misses["kernel_sa"] < 0.02 and misses["kiefer_wolfowitz"] > 0.2
    right.set(title="Alternating noise", xlabel="steps")
    left.legend(frameon=False)
    right.legend(frameon=False)
    figure.savefig("granichin.png", dpi=150)


if __name__ == "__main__":
    main()
