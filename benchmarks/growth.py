"""How time and memory grow with ten times the seeds, the budget or the dimension."""

import functools
from collections.abc import Iterator

import jax
from copies import Copy
from throughput import run_randjax
from timing import interleave

HEADER = ["Method", "10× seeds", "10× budget", "10× dimension"]
BASE = {"seeds": 256, "budget": 1000, "dim": 20}
GROWN = {"matyas": ["seeds", "budget", "dim"], "cma_es": ["seeds", "budget"]}


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    """It compares a method with itself, so it needs no process of its own."""
    for method, grown in GROWN.items():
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
