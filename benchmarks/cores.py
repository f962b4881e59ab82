"""Whether `compare` uses every core by itself: against one core, and against sharding by hand."""

import contextlib
import os
from collections.abc import Iterator

from copies import Copy, Work, race, ratio

import randjax

HEADER = [
    "Method",
    "d",
    "Million a second",
    "÷ one core",
    "÷ a device for each core",
    "Rate ÷ release",
]
CASES = [("matyas", 100), ("cma_es", 10)]
SEEDS, BUDGET = 1024, 1000


def experiment(method: str, dim: int) -> Work:
    def work() -> float:
        results = randjax.compare(method, "rosenbrock", dims=dim, seeds=SEEDS, budget=BUDGET)
        return int(results.final.spent.sum())

    work()
    return work


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    starters = {
        "ours": ours.worker(),
        "one core": hasattr(os, "sched_setaffinity") and ours.worker(one_core=True),
        "sharded": ours.setting(JAX_NUM_CPU_DEVICES=str(os.cpu_count())).worker(),
        "release": release and release.worker(),
    }
    with contextlib.ExitStack() as stack:
        workers = {name: stack.enter_context(start) for name, start in starters.items() if start}
        for method, dim in CASES:
            rates = race({name: w.enter(experiment, method, dim) for name, w in workers.items()})
            others = (ratio(rates["ours"], rates.get(name)) for name in list(starters)[1:])
            yield [f"`{method}`", str(dim), f"{rates['ours'] / 1e6:.3g}", *others]
