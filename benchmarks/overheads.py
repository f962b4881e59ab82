"""Costs that are not the search itself: the host loop, compiling and starting up."""

import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from typing import Any

import cma
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from timing import compile_afresh, interleave, print_table, rosenbrock, seconds

import randjax

DIM = 10
EVALUATIONS = 4000
KEY = jax.random.key(0)


def valley(x: Float[np.ndarray, " d"]) -> float:
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def host_rows() -> Iterator[list[str]]:
    start, trivial = np.zeros(DIM), jax.jit(lambda x: x + 1)

    def objective_alone() -> None:
        for _ in range(EVALUATIONS):
            valley(start)

    def round_trips() -> None:
        for _ in range(EVALUATIONS):
            valley(start)
            np.asarray(trivial(start))

    def pycma() -> None:
        strategy = cma.CMAEvolutionStrategy(start, 1.0, {"verbose": -9, "seed": 1})
        while strategy.countevals < EVALUATIONS:
            points = strategy.ask()
            strategy.tell(points, [valley(x) for x in points])

    def ours(method: str) -> None:
        box = randjax.BlackBox(valley)
        result = randjax.minimize(box, start, key=KEY, budget=EVALUATIONS, method=method)
        assert result.evaluations == EVALUATIONS

    methods = ("cma_es", "auto", "matyas", "adaptive_matyas", "random_search")
    contestants: dict[str, Any] = {f"`{name}`": functools.partial(ours, name) for name in methods}
    contestants |= {"pycma": pycma, "a trivial jitted call": round_trips, "": objective_alone}
    times = interleave(contestants, rounds=5)
    alone = times.pop("")
    for name, total in times.items():
        yield [name, f"{(total - alone) / EVALUATIONS * 1e6:.1f}"]


def compile_rows() -> Iterator[list[str]]:
    def run(method: str, budget: int, key: PRNGKeyArray) -> Any:
        result = randjax.minimize(rosenbrock, jnp.zeros(DIM), key=key, budget=budget, method=method)
        return result.x, result.value

    keys = jax.random.split(KEY, 1024)
    for method in randjax.available():
        if type(randjax.make(method)).__module__.startswith("randjax."):
            runs = (jax.vmap(functools.partial(run, method, budget)) for budget in (10**3, 10**6))
            yield [f"`{method}`", *(f"{compile_afresh(run, keys)[1]:.1f}" for run in runs)]


def start_rows() -> Iterator[list[str]]:
    def python(*arguments: str, **options: Any) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True, **options)

    base = "import jax, equinox, optax"
    commands = {
        f"`{base}`": ["-c", base],
        "The same, then `from randjax import minimize`": [
            "-c",
            f"{base}; from randjax import minimize",
        ],
        "`randjax --help`": ["-m", "randjax", "--help"],
    }
    times = interleave({name: functools.partial(python, *c) for name, c in commands.items()}, 5)
    yield from ([name, f"{time:.2f}"] for name, time in times.items())

    job = "-m randjax compare spsa adaptive_matyas --problems sphere,rosenbrock --dims 2,10"
    job += " --seeds 256 --budget 2000 --noise gaussian:0.1 --out"
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for out, name in enumerate(["The README's comparison", "Again, into a new folder"]):
            run = functools.partial(python, *job.split(), f"{folder}/{out}", env=environment)
            yield [name, f"{seconds(run):.1f}"]


def main() -> None:
    print_table(["Host loop", "µs added to an evaluation"], host_rows())
    print_table(["Compiling, s", "budget 1,000", "budget 1,000,000"], compile_rows())
    print_table(["Command", "s"], start_rows())


if __name__ == "__main__":
    main()
