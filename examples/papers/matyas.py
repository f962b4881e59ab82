"""Matyas's example: steps to reach Q < 0.2 in a narrow valley, with and without the bias.

Reference: Matyas (1965), "Random optimization", Avtomatika i Telemekhanika 26(2). The paper gives
no parameters; the last setting below comes close to its figures.
"""

import functools

import jax
from jaxtyping import Array, Float, PRNGKeyArray

import randjax

METHODS = {
    "simple": randjax.Matyas(step_size=1),
    "adaptive, default bias": randjax.AdaptiveMatyas(step_size=1, growth=1),
    "adaptive, short steps": randjax.AdaptiveMatyas(
        step_size=1, growth=1, max_step=1, on_success=(0.5, 0.6), on_failure=(0.9, -0.1)
    ),
}


def valley(x: Float[Array, " 2"]) -> Float[Array, ""]:
    return 0.26 * (x[0] ** 2 + x[1] ** 2) - 0.48 * x[0] * x[1]


def run(method: randjax.Algorithm, key: PRNGKeyArray) -> randjax.Result:
    return randjax.minimize(valley, [15, 30], key=key, budget=5000, method=method, target=0.2)


def main() -> None:
    keys = jax.random.split(jax.random.key(0), 1000)
    print(f"{'':34}{'steps':>7}{'successes':>11}")
    print(f"{'paper, adaptive (10 runs)':34}{93:7}{55:11}")
    steps = []
    for label, method in METHODS.items():
        state = jax.vmap(functools.partial(run, method))(keys).state.method
        print(f"{'ours, ' + label:34}{state.trials.mean():7.1f}{state.successes.mean():11.1f}")
        steps.append(state.trials.mean())
    simple, adaptive, like_the_paper = steps
    assert adaptive < simple / 2 and abs(like_the_paper - 93) < 10


if __name__ == "__main__":
    main()
