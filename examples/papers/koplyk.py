"""Koplyk, Polenitsa and Ostapova (2009): when a simplex stops under noise, and the whole method.

The paper says that the simplex stops if the error η of a value is at most half the tolerance δ,
and that it never stops if η exceeds δ.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

import randjax

KEY = jax.random.key(0)
DELTA = 1e-3
MAX_ITERATIONS = 1000


def bowl(x: Float[Array, " d"], eta: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, ""]:
    return jnp.sum(x**2) + eta * randjax.sampling.uniform(key, (), minval=-1, maxval=1)


@jax.jit
def simplex_runs(eta: float) -> tuple[Bool[Array, " seeds"], Int[Array, " seeds"]]:
    def run(key: PRNGKeyArray) -> randjax.Result:
        method = randjax.NelderMead(edge=1, tolerance=DELTA)
        budget = 5 * MAX_ITERATIONS
        return randjax.minimize(
            bowl, jnp.ones(2), key=key, budget=budget, method=method, args=(eta,)
        )

    state = jax.vmap(run)(jax.random.split(KEY, 1000)).state.method
    return state.stopped & (state.iterations <= MAX_ITERATIONS), state.iterations


def simulation(x: Float[Array, " 2"], key: PRNGKeyArray) -> Float[Array, ""]:
    """Many basins in the unit square. The lowest is 0, at (0.7, 0.3)."""
    offset = x - jnp.array([0.7, 0.3])
    return jnp.sum(4 * offset**2 + 0.2 * jnp.sin(10 * offset) ** 2) + 0.02 * jax.random.normal(key)


def main() -> None:
    print(f"‖x‖² at d = 2, 1,000 seeds: the runs that stop within {MAX_ITERATIONS:,} iterations")
    print("   η/δ  paper   ours  median iterations")
    for ratio, paper in ((0.5, "all"), (2, "none"), (100, "none")):
        stopped, iterations = map(np.asarray, simplex_runs(float(ratio * DELTA)))
        print(f"{ratio:6} {paper:>6} {stopped.mean():6.0%}  {np.median(iterations[stopped]):.0f}")
        assert stopped.all() or paper == "none"

    method = randjax.Koplyk(accuracy=0.1, tolerance=0.01, confidence=0.95)
    result = randjax.minimize(
        simulation, jnp.zeros(2), key=KEY, budget=20_000, method=method, bounds=(0, 1)
    )
    count = randjax.theory.random_search_count(dim=2, accuracy=0.1, confidence=0.95)
    print("\nThe whole method, with ε = 0.1, δ = 0.01 and Q = 0.95; the optimum is (0.7, 0.3)")
    print(f"random points: {count} by the paper's formula, {result.state.method.drawn} drawn")
    print(result)
    assert result.state.method.drawn == count
    assert jnp.linalg.norm(result.x - jnp.array([0.7, 0.3])) < 0.1


if __name__ == "__main__":
    main()
