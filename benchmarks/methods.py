"""Every method over many seeds: its evaluations a second, and its time to compile.

With a `scale` there is no search for one, so those rows show what the rest costs a plain `x0`.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from copies import Copy, Work, race, workers
from jaxtyping import PRNGKeyArray
from throughput import AGAINST_RELEASE, against_release, warm_up
from timing import compile_afresh, rosenbrock

import randjax

HEADER = [
    "Method",
    "`scale`",
    "Seeds × budget",
    "Million a second",
    "Compiling, s",
    *AGAINST_RELEASE,
]
DIM = 10
BOX = -2.0, 2.0
# These search a box.
BOUNDED = {"halton_search", "hqmc", "koplyk", "random_search"}
CASES = [
    ("auto", None, 16, 10_000),
    ("trust_region", None, 16, 1000),
    ("cma_es", None, 256, 1000),
    ("cma_es", 1.0, 256, 1000),
    ("spsa", None, 1024, 1000),
    ("spsa", 1.0, 1024, 1000),
    ("nelder_mead", 1.0, 1024, 500),
    ("matyas", None, 1024, 1000),
    ("adaptive_matyas", None, 1024, 1000),
    ("kernel_sa", None, 1024, 1000),
    ("kiefer_wolfowitz", None, 1024, 1000),
    ("tikhomirov", None, 1024, 1000),
    ("upls", None, 1024, 1000),
    *((method, None, 1024, 1000) for method in sorted(BOUNDED)),
]


def prepare(method: str, scale: float | None, seeds: int, budget: int) -> Work:
    options: dict[str, Any] = {"scale": scale, "bounds": BOX if method in BOUNDED else None}

    def run(key: PRNGKeyArray) -> Any:
        x0 = jax.random.uniform(key, (DIM,), jnp.float32, *BOX)
        found = randjax.minimize(rosenbrock, x0, key=key, budget=budget, method=method, **options)
        return found.x, found.value, found.evaluations

    return compile_afresh(jax.vmap(run), jax.random.split(jax.random.key(0), seeds))


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    with workers(ours, release) as (now, before):
        present = {name: it for name, it in {"ours": now, "release": before}.items() if it}
        for worker in present.values():
            worker.enter(warm_up)
        for case in CASES:
            entries = {name: worker.enter(prepare, *case) for name, worker in present.items()}
            rates, (method, scale, seeds, budget) = race(entries), case
            yield [
                f"`{method}`",
                "given" if scale else "",
                f"{seeds:,} × {budget:,}",
                f"{rates['ours'] / 1e6:.3g}",
                f"{entries['ours'].seconds_to_prepare:.1f}",
                *against_release(entries, rates),
            ]
