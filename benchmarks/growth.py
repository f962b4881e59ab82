"""How time and memory grow with ten times the seeds, the budget or the dimension."""

import functools
from collections.abc import Iterator

import jax
from throughput import run_randjax
from timing import interleave, print_table

BASE = {"seeds": 256, "budget": 1000, "dim": 20}


def rows() -> Iterator[list[str]]:
    for method in ("matyas", "spsa", "cma_es"):
        grown = [name for name in BASE if (method, name) != ("cma_es", "dim")]
        runs, memory = {}, {}
        for name in ["base", *grown]:
            seeds, budget, dim = (size * 10 ** (key == name) for key, size in BASE.items())
            keys = jax.random.split(jax.random.key(0), seeds)
            run = jax.vmap(functools.partial(run_randjax, method, dim, budget=budget))
            program = jax.jit(run).lower(keys).compile()
            usage = program.memory_analysis()
            assert usage is not None
            runs[name] = functools.partial(program, keys)
            memory[name] = usage.temp_size_in_bytes + usage.output_size_in_bytes
        times = interleave(runs, rounds=3)
        cells = {
            name: f"{times[name] / times['base']:.1f} / {memory[name] / memory['base']:.1f}"
            for name in grown
        }
        yield [f"`{method}`", *(cells.get(name, "") for name in BASE)]


def main() -> None:
    print_table(["Time / memory", "10× seeds", "10× budget", "10× dimension"], rows())


if __name__ == "__main__":
    main()
