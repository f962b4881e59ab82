"""Hansen's pycma, restarted with a doubled population whenever it stops (IPOP)."""

import math
import statistics
from typing import Any

import cma
import numpy as np

import randjax
from randjax_baselines.shared import Box, Function, Point, Report, restart, revision


def ipop_cma_es(
    fn: Function,
    x0: Point,
    *,
    bounds: Box,
    scale: Point,
    rng: np.random.Generator,
    noisy: bool,
    report: Report,
    surrogate: bool = False,
    population_factor: float = 1,
) -> None:
    """pycma's CMA-ES, with IPOP restarts."""
    if not population_factor >= 1:
        raise ValueError(f"population_factor must be at least 1, got {population_factor}.")
    # It searches in units of `scale`, so that one step size suits every coordinate.
    options: dict[str, Any] = {"verbose": -9, "seed": math.nan}  # NaN leaves the generator alone.
    if np.isfinite(bounds).any():
        options["bounds"] = [list(side / scale) for side in bounds]
    if len(x0) == 1:
        options["maxstd_boundrange"] = math.inf  # pycma cannot limit the step of one coordinate.
    size = int(population_factor * (4 + int(3 * math.log(len(x0)))))
    best_level = math.inf

    def run(fn: Function, start: Point) -> None:
        nonlocal best_level, size
        strategy: Any = cma.CMAEvolutionStrategy(start / scale, 1.0, options | {"popsize": size})
        objective = _Finite(lambda z: fn(z * scale)) if surrogate else lambda z: fn(z * scale)
        model: Any = cma.fitness_models.SurrogatePopulation(objective) if surrogate else None
        level, size = math.inf, 2 * size
        while not strategy.countiter or not strategy.stop():
            points = strategy.ask()
            values = model(points) if surrogate else [objective(point) for point in points]
            strategy.tell(points, values)
            if surrogate:
                strategy.inject([model.model.xopt])
            report(step_size=strategy.stds * scale)
            # Under noise the lowest value is luck, so the mean answers, unless an earlier run's
            # last generation did better.
            level = statistics.median(values)
            if noisy and level <= best_level:
                report(np.asarray(strategy.result.xfavorite) * scale)
        best_level = min(best_level, level)

    restart(run, fn, x0, bounds, rng, report)


class _Finite:
    """A model cannot be fitted to infinity, so it gets the worst finite value so far instead."""

    def __init__(self, fn: Function) -> None:
        self._fn, self._worst = fn, 0.0

    def __call__(self, x: Point) -> float:
        value = self._fn(x)
        if value < math.inf:
            self._worst = max(self._worst, value)
        return value if value < math.inf else self._worst + 1


pycma = randjax.Solver(ipop_cma_es, revision=revision("cma"))
lq = pycma.replace(surrogate=True)
lq.__doc__ = "pycma's lq-CMA-ES, which ranks most of a generation by a fitted quadratic."
