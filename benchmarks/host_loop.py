"""Evaluations a second of a NumPy function that costs next to nothing, so the loop's own rate."""

from collections.abc import Iterator

import jax
import numpy as np
from copies import Copy, Work, race, ratio, workers
from jaxtyping import Float

import randjax

HEADER = ["Method", "Thousand a second", "÷ pycma", "Rate ÷ release"]
METHODS = "auto", "cma_es", "matyas"
DIM, BUDGET = 10, 2000


def valley(x: Float[np.ndarray, " d"]) -> float:
    return float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def with_randjax(method: str) -> Work:
    box, key = randjax.BlackBox(valley), jax.random.key(0)

    def work() -> float:
        result = randjax.minimize(box, np.zeros(DIM), key=key, budget=BUDGET, method=method)
        return int(result.evaluations)

    work()
    return work


def with_pycma() -> Work:
    import cma

    def work() -> float:
        strategy = cma.CMAEvolutionStrategy(np.zeros(DIM), 1.0, {"verbose": -9, "seed": 1})
        while strategy.countevals < BUDGET:
            points = strategy.ask()
            strategy.tell(points, [valley(x) for x in points])
        return strategy.countevals

    return work


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    with workers(ours, release) as (now, before):
        pycma = now.enter(with_pycma)
        for method in METHODS:
            own = now.enter(with_randjax, method)
            earlier = before.enter(with_randjax, method) if before else None
            rates = race({"ours": own, "pycma": pycma, "release": earlier})
            others = (ratio(rates["ours"], rates.get(name)) for name in ("pycma", "release"))
            yield [f"`{method}`", f"{rates['ours'] / 1e3:.3g}", *others]
