"""Xiong, Wu, Qian and Zhao (2013): pattern search from Halton points, on the paper's example."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jaxtyping import Array, Float

import randjax

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)


def height(x: Float[Array, " 2"]) -> Float[Array, ""]:
    """Each corner of the unit square is a local maximum. The highest is 1.0818, at (1, 0)."""
    return (x[0] - 0.43) ** 2 + (x[1] - 0.87) ** 2


def search(halvings: int, starts: int) -> randjax.Result:
    method = randjax.HQMC(step_size=1, scramble=False, max_halvings=halvings, max_starts=starts)
    return randjax.maximize(
        height, jnp.zeros(2), key=KEY, budget=10**7, method=method, bounds=(0, 1)
    )


def plot_points(count: int) -> None:
    indices = jnp.arange(1, count + 1)
    sets = {
        "uniform": jax.random.uniform(KEY, (count, 2)),
        "Halton": randjax.sampling.halton(indices, 2),
        "scrambled Halton": randjax.sampling.halton(indices, 2, key=KEY),
    }
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    for panel, (title, points) in zip(panels, sets.items(), strict=True):
        panel.scatter(*points.T, s=6)
        panel.set(title=f"{count} {title} points", aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.savefig("xiong.png")


def main() -> None:
    print("halvings  starts   paper       ours  at")
    for halvings, starts, paper in ((100, 3, 1.0818), (10, 10_000, 1.0797)):
        result = search(halvings, starts)
        print(f"{halvings:8} {starts:7} {paper:7} {result.value:10.7f}  {result.x.round(4)}")
        assert abs(result.value - paper) < 1e-4
    plot_points(256)
    print("Wrote xiong.png.")


if __name__ == "__main__":
    main()
