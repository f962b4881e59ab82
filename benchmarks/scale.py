"""How `compare` scales: time and peak memory up to a million seeds, and its overhead.

    python benchmarks/scale.py [--seeds 10000 100000 1000000] [--overhead-seeds 32768]

Each size runs in a process of its own, writes its folder and plot, and computes its summary.
The overhead is against a bare `jit(vmap(minimize))` on the same instances, noise and keys.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import sys
import tempfile
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from timing import describe_machine, interleave, print_table, seconds

import randjax
from randjax import problems

METHOD, DIM, BUDGET, NOISE = "matyas", 10, 1000, "gaussian:0.1"


def experiment(seeds: int, out: str | None = None) -> Any:
    return randjax.compare(
        METHOD, "rosenbrock", dims=DIM, seeds=seeds, budget=BUDGET, noise=NOISE, out=out
    )


def stored_experiment(seeds: int) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        return experiment(seeds, folder)


def bare_run(seed: Int[Array, ""]) -> Float[Array, ""]:
    """The same run as `compare` makes, with no history."""
    instance_key, run_key, _ = jax.random.split(jax.random.fold_in(jax.random.key(0), seed), 3)
    instance = problems.rosenbrock.instance(instance_key, DIM)
    result = randjax.minimize(
        **instance.arguments(NOISE), key=run_key, budget=BUDGET, method=METHOD, confirm=0
    )
    return instance.regret(result.x)


def measure(seeds: int) -> tuple[float, float]:
    """The seconds of a whole experiment after compiling, and this process's peak bytes."""
    stored_experiment(64).summary()
    elapsed = seconds(lambda: stored_experiment(seeds).summary())
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return elapsed, peak * (1 if sys.platform == "darwin" else 1024)


def growth(sizes: Sequence[int]) -> None:
    rows = []
    for seeds in sizes:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            elapsed, peak = pool.submit(measure, seeds).result()
        rows.append(
            [f"{seeds:,}", f"{elapsed:.1f}", f"{1e6 * elapsed / seeds:.0f}", f"{peak / 1e9:.2f}"]
        )
    print_table(["seeds", "seconds", "µs a seed", "peak memory, GB"], rows)


def overhead(seeds: int, rounds: int) -> None:
    bare, numbers = jax.jit(jax.vmap(bare_run)), np.arange(seeds)
    ours, theirs = experiment(seeds).final["regret"], bare(numbers)
    if not np.isclose(np.median(ours), np.median(theirs), rtol=0.01):
        raise RuntimeError("compare and the bare loop did not do the same work.")
    times = interleave(
        {
            "bare `jit(vmap(minimize))`": lambda: bare(numbers),
            "`compare`": lambda: experiment(seeds),
            "`compare`, writing its folder and plot": lambda: stored_experiment(seeds),
        },
        rounds,
    )
    base = next(iter(times.values()))
    rows = [[name, f"{time:.2f}", f"{time / base:.2f}×"] for name, time in times.items()]
    print_table([f"{seeds:,} seeds", "seconds", "ratio"], rows)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--seeds", type=int, nargs="+", default=[10_000, 100_000, 1_000_000])
    parser.add_argument("--overhead-seeds", type=int, default=32_768)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args(arguments)
    print(f"{describe_machine()}\n{METHOD} on rosenbrock, d={DIM}, {BUDGET:,} evaluations\n")
    growth(options.seeds)
    overhead(options.overhead_seeds, options.rounds)


if __name__ == "__main__":
    main()
