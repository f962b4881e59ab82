"""Tikhomirov's guarantee: the promised chance of ending near the optimum, beside the observed one.

Reference: Tikhomirov, "On one random search algorithm".
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

import randjax

ACCURACY, CONFIDENCE, NOISE_WIDTH = 0.3, 0.95, 0.5


def rippled_bowl(x: Float[Array, " 1"], key: PRNGKeyArray) -> Float[Array, ""]:
    """Between r² and 2r², with many local minima, under noise that is bounded below."""
    r = jnp.linalg.norm(x)
    return (1 + jnp.sin(5 / r) ** 2) * r**2 - NOISE_WIDTH * jax.random.uniform(key)


def report(label: str, **free: float) -> None:
    plan = randjax.theory.tikhomirov_plan(
        dim=1,
        exponent=2,
        c1=1,
        c2=2,
        radius=2,
        accuracy=ACCURACY,
        confidence=CONFIDENCE,
        noise_density=1 / NOISE_WIDTH,
        noise_width=NOISE_WIDTH,
        **free,
    )
    method = randjax.Tikhomirov(plan=plan)

    def run(key: PRNGKeyArray) -> Float[Array, " 1"]:
        budget = plan.evaluations
        return randjax.minimize(rippled_bowl, [2.0], key=key, budget=budget, method=method).x

    answers = jax.vmap(run)(jax.random.split(jax.random.key(0), 1000))
    observed = jnp.mean(abs(answers) <= ACCURACY)
    print(f"{label:26}{plan.evaluations:12}{CONFIDENCE:10.1%}{observed:10.1%}")
    assert observed >= CONFIDENCE


def main() -> None:
    print(f"{'plan':26}{'evaluations':>12}{'promised':>10}{'observed':>10}")
    report("u, q, g = 0.4, 0.7, 0.75", u=0.4, q=0.7, gamma=0.75)
    report("optimised")


if __name__ == "__main__":
    main()
