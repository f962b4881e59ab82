"""The README's first example, for one library. Prints the seconds of each call that it makes.

    python benchmarks/first_script.py LIBRARY CALLS

Each call gets a new function, as after an edit. A library is imported only if it is the one.
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

DIM, BUDGET, BOUNDS, NOISE = 5, 2000, (-5.0, 5.0), 0.1
POPULATION, STEP = 8, 2.0  # pycma's default, and a fifth of the box

# Takes the position of the minimum, and gives the answer.
Solve = Callable[[float], Any]


def numpy_loss(centre: float) -> Callable[..., float]:
    return lambda x, rng: np.sum((x - centre) ** 2) + NOISE * rng.normal()


def jax_loss(centre: float) -> Callable[..., Any]:
    import jax

    return lambda x, key: jax.numpy.sum((x - centre) ** 2) + NOISE * jax.random.normal(key)


def with_randjax(black_box: bool) -> Solve:
    import jax

    from randjax import BlackBox, minimize

    key, start = jax.random.key(0), np.zeros(DIM) if black_box else jax.numpy.zeros(DIM)

    def solve(centre: float) -> Any:
        fn = BlackBox(numpy_loss(centre)) if black_box else jax_loss(centre)
        return minimize(fn, start, key=key, budget=BUDGET, bounds=BOUNDS).x

    return solve


def with_a_constraint() -> Solve:
    import jax

    from randjax import minimize

    key, start = jax.random.key(0), jax.numpy.zeros(DIM)

    def solve(centre: float) -> Any:
        def excess(x: Any) -> Any:
            """A plane in the first call and a ball in the second. Each cuts off the minimum."""
            power = round(centre)
            return jax.numpy.mean(x**power) - (centre - 0.1) ** power

        fn = jax_loss(centre)
        return minimize(fn, start, key=key, budget=BUDGET, bounds=BOUNDS, constraints=excess).x

    return solve


def with_pycma() -> Solve:
    import cma

    def solve(centre: float) -> Any:
        loss, rng = numpy_loss(centre), np.random.default_rng(0)
        options = {"bounds": list(BOUNDS), "seed": 1, "verbose": -9}
        strategy = cma.CMAEvolutionStrategy(np.zeros(DIM), STEP, options)
        while strategy.countevals < BUDGET:
            points = strategy.ask()
            strategy.tell(points, [loss(x, rng) for x in points])
        return strategy.result.xfavorite

    return solve


def with_evosax() -> Solve:
    import jax
    from evosax.algorithms import CMA_ES

    key, start = jax.random.key(0), jax.numpy.zeros(DIM)

    def run(centre: float, key: Any) -> Any:
        strategy = CMA_ES(population_size=POPULATION, solution=start)
        params = strategy.default_params

        def generation(state: Any, keys: Any) -> tuple[Any, None]:
            points, state = strategy.ask(keys[0], state, params)
            values = jax.vmap(jax_loss(centre))(points, keys[1:])
            return strategy.tell(keys[0], points, values, state, params)[0], None

        keys = jax.random.split(key, (BUDGET // POPULATION, 1 + POPULATION))
        return jax.lax.scan(generation, strategy.init(key, start, params), keys)[0].mean

    return lambda centre: jax.jit(lambda key: run(centre, key))(key)


LIBRARIES: dict[str, Callable[[], Solve]] = {
    "randjax": lambda: with_randjax(black_box=False),
    "black-box": lambda: with_randjax(black_box=True),
    "constrained": with_a_constraint,
    "pycma": with_pycma,
    "evosax": with_evosax,
}


def main() -> None:
    solve = LIBRARIES[sys.argv[1]]()
    for centre in range(1, 1 + int(sys.argv[2])):
        started = time.perf_counter()
        answer = np.asarray(solve(float(centre)))
        print(time.perf_counter() - started)
        assert np.abs(answer - centre).max() < 0.5, answer


if __name__ == "__main__":
    main()
