"""Evaluations a second over many seeds: randjax against evosax, interleaved in one run.

Both minimise Rosenbrock in float32 from the origin, and return a point and a value for each seed.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PRNGKeyArray
from timing import compile_afresh, describe_machine, interleave, print_table, rosenbrock

import randjax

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
    import evosax.algorithms  # This starts JAX's backend, so it must follow the choice of devices.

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


def rows(methods: list[str], rounds: int) -> Iterator[list[str]]:
    mesh = jax.sharding.Mesh(jax.devices(), ("seeds",))
    by_seed = jax.sharding.PartitionSpec("seeds")
    for method in methods:
        pairing = PAIRINGS[method]
        keys = jax.random.split(jax.random.key(0), pairing.seeds)
        for dim in pairing.dims:
            runs = {
                "ours": jax.vmap(functools.partial(run_randjax, method, dim)),
                "peer": jax.vmap(make_evosax(pairing, dim)),
            }
            if mesh.size > 1:
                keys = jax.device_put(keys, jax.NamedSharding(mesh, by_seed))
                shard = functools.partial(
                    jax.shard_map, mesh=mesh, in_specs=by_seed, out_specs=by_seed, check_vma=False
                )
                runs = {name: shard(run) for name, run in runs.items()}
            built = {name: compile_afresh(run, keys) for name, run in runs.items()}
            times = interleave({name: run for name, (run, _) in built.items()}, rounds)
            rates = {name: int(built[name][0]()[2].sum()) / times[name] / 1e6 for name in built}
            yield [
                f"`{method}` / `{pairing.peer}`",
                str(dim),
                f"{rates['ours']:.3g}",
                f"{rates['peer']:.3g}",
                f"{rates['ours'] / rates['peer']:.1f}×",
                f"{built['ours'][1]:.2f} / {built['peer'][1]:.2f}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", choices=PAIRINGS, default=list(PAIRINGS))
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--devices", type=int, default=1, help="CPU devices to shard both over")
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", options.devices)
    # The first compilation of a process also pays for imports and for starting the compiler.
    compile_afresh(functools.partial(run_randjax, "random_search", 3), jax.random.key(0))
    print(f"{describe_machine()}, {options.devices} device(s)\n")
    header = ["randjax / evosax", "d", "randjax, M/s", "evosax, M/s", "ratio", "compile, s"]
    print_table(header, rows(options.methods, options.rounds))


if __name__ == "__main__":
    main()
