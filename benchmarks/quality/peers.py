"""Other libraries' optimisers at their best settings. Most come from randjax-baselines."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
from randjax_baselines import pycma_solvers, scipy_solvers
from randjax_baselines.shared import Box, Function, Point, Report, restart

import randjax


def bobyqa(
    fn: Function,
    x0: Point,
    *,
    bounds: Box,
    scale: Point,
    budget: int,
    rng: np.random.Generator,
    noisy: bool,
    report: Report,
) -> None:
    """Py-BOBYQA, restarted, with its own settings for noise where there is some."""
    import pybobyqa

    def run(fn: Function, start: Point) -> None:
        pybobyqa.solve(
            lambda z: fn(z * scale),
            start / scale,
            bounds=tuple(np.clip(side / scale, -1e20, 1e20) for side in bounds),
            rhobeg=1.0,
            rhoend=1e-9,
            maxfun=budget + 1,
            objfun_has_noise=noisy,
            do_logging=False,
        )

    restart(run, fn, x0, bounds, rng, report)


def rate_adapting_cma(
    fn: Function, x0: Point, *, bounds: Box, scale: Point, rng: np.random.Generator, report: Report
) -> None:
    """The CMA-ES of `cmaes` with learning-rate adaptation, restarted. Its mean is the answer."""
    from cmaes import CMA

    def run(fn: Function, start: Point) -> None:
        seed = int(rng.integers(2**31))
        strategy = CMA(start, scale.max(), bounds=np.column_stack(bounds), seed=seed, lr_adapt=True)
        while not strategy.should_stop():
            points = [strategy.ask() for _ in range(strategy.population_size)]
            strategy.tell([(point, fn(point)) for point in points])
            report(strategy.mean)

    restart(run, fn, x0, bounds, rng, report)


PEERS = {
    "pycma": pycma_solvers.pycma,
    # On tuning instance 101, two to four times the default population did better under noise.
    "pycma/large": pycma_solvers.pycma.replace(population_factor=3),
    "pycma/lq": pycma_solvers.lq,
    "cmaes/lra": randjax.Solver(rate_adapting_cma),
    "scipy/cobyqa": scipy_solvers.cobyqa.replace(radius=1.0),
    "scipy/nelder_mead": scipy_solvers.nelder_mead,
    "scipy/differential_evolution": scipy_solvers.differential_evolution,
    "py-bobyqa": randjax.Solver(bobyqa),
}


class _Solved(BaseException):
    pass


def stopping_at(goal: float, peer: randjax.Solver) -> randjax.Solver:
    """The peer, spared the rest of its run once a value is low enough. That point answers."""

    def solve(
        fn: Function,
        x0: Point,
        *,
        bounds: Box,
        box: Box,
        scale: Point,
        budget: int,
        rng: np.random.Generator,
        noisy: bool,
        report: Callable[..., None],
    ) -> None:
        def watched(x: Point) -> float:
            if (value := fn(x)) <= goal:
                raise _Solved
            return value

        offered: dict[str, Any] = {"bounds": bounds, "box": box, "scale": scale, "budget": budget}
        offered |= {"rng": rng, "noisy": noisy, "report": report}
        with contextlib.suppress(_Solved):
            peer.solve(watched, x0, **{name: offered[name] for name in peer.wanted}, **peer.options)

    return randjax.Solver(solve)
