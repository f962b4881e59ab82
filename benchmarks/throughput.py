"""Evaluations a second over many seeds: randjax against evosax, interleaved in one run.

Both minimise Rosenbrock in float32 from the origin, and return a point and a value for each seed.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import evosax.algorithms
import jax
import jax.numpy as jnp
import numpy as np
import optax
from copies import Contestant, Copy, Work, race, ratio, workers
from jaxtyping import PRNGKeyArray
from timing import compile_afresh, rosenbrock

import randjax

AGAINST_RELEASE = ["Rate ÷ release", "Compile time ÷ release"]
HEADER = [
    "randjax / evosax",
    "d",
    "Million a second",
    "÷ evosax",
    "Compiling, s",
    "evosax compiling, s",
    *AGAINST_RELEASE,
]
BUDGET = 1000


class Pairing(NamedTuple):
    peer: str
    population: int
    seeds: int
    dims: tuple[int, ...]
    peer_options: dict[str, Any]


_SMALL_STEPS = {"std_schedule": optax.constant_schedule(0.1)}
PAIRINGS = {
    "matyas": Pairing("HillClimbing", 1, 1024, (2, 10, 100), _SMALL_STEPS),
    "spsa": Pairing("Open_ES", 2, 1024, (2, 10, 100), _SMALL_STEPS),
    "cma_es": Pairing("CMA_ES", 10, 256, (10,), {}),  # 10 is the default of both at d=10
}


def run_randjax(method: str, dim: int, key: PRNGKeyArray, budget: int = BUDGET) -> Any:
    result = randjax.minimize(rosenbrock, jnp.zeros(dim), key=key, budget=budget, method=method)
    return result.x, result.value, result.evaluations


def make_evosax(pairing: Pairing, dim: int) -> Callable[[PRNGKeyArray], Any]:
    start = jnp.zeros(dim)
    strategy = getattr(evosax.algorithms, pairing.peer)(
        population_size=pairing.population, solution=start, **pairing.peer_options
    )
    params = strategy.default_params

    def generation(state: Any, key: PRNGKeyArray) -> tuple[Any, None]:
        # None of these strategies draws in `tell`, so evosax is spared a split.
        points, state = strategy.ask(key, state, params)
        state, _ = strategy.tell(key, points, jax.vmap(rosenbrock)(points), state, params)
        return state, None

    def run(key: PRNGKeyArray) -> Any:
        keys = jax.random.split(key, BUDGET // pairing.population)
        state, _ = jax.lax.scan(generation, strategy.init(key, start, params), keys)
        return state.best_solution, state.best_fitness, BUDGET

    return run


def with_randjax(method: str, dim: int) -> Work:
    return compile_afresh(jax.vmap(functools.partial(run_randjax, method, dim)), _keys(method))


def with_evosax(method: str, dim: int) -> Work:
    return compile_afresh(jax.vmap(make_evosax(PAIRINGS[method], dim)), _keys(method))


def _keys(method: str) -> PRNGKeyArray:
    words = np.random.default_rng(0).integers(2**32, size=(PAIRINGS[method].seeds, 2))
    return jax.random.wrap_key_data(words.astype(np.uint32))


def warm_up() -> Work:
    """The first compilation of a process also pays for imports and for starting the compiler."""
    return compile_afresh(functools.partial(run_randjax, "random_search", 3), jax.random.key(0))


def against_release(entries: Mapping[str, Contestant], rates: Mapping[str, float]) -> list[str]:
    """The cells of the columns `AGAINST_RELEASE`."""
    seconds = {name: entry.seconds_to_prepare for name, entry in entries.items()}
    return [ratio(figures["ours"], figures.get("release")) for figures in (rates, seconds)]


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    with workers(ours, release) as (now, before):
        for worker in filter(None, (now, before)):
            worker.enter(warm_up)
        for method, pairing in PAIRINGS.items():
            for dim in pairing.dims:
                entries = {"ours": now.enter(with_randjax, method, dim)}
                entries["evosax"] = now.enter(with_evosax, method, dim)
                if before:
                    entries["release"] = before.enter(with_randjax, method, dim)
                rates = race(entries)
                yield [
                    f"`{method}` / `{pairing.peer}`",
                    str(dim),
                    f"{rates['ours'] / 1e6:.3g}",
                    ratio(rates["ours"], rates["evosax"]),
                    *(f"{entries[name].seconds_to_prepare:.1f}" for name in ("ours", "evosax")),
                    *against_release(entries, rates),
                ]
