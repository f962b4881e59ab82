"""Other libraries' optimisers, set up for the quality benchmark.

A peer is a function of a case and a `report` callback, through which it keeps its current
answer known: the budget can end it in the middle of an iteration. Each has one setting for
all cases. All are told the case's first step, and Py-BOBYQA also whether there is noise.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from case import Case, Finished, Point

Report = Callable[[Point], None]


def starts(case: Case) -> Iterator[Point]:
    """The case's start, and then fresh ones for restarts."""
    yield case.start.copy()
    rng = np.random.default_rng([case.seed, 2])
    while True:
        yield case.restart_point(rng)


def box(case: Case) -> Any:
    """A row of bounds for each coordinate, or `None`."""
    return None if case.bounds is None else np.column_stack(case.bounds)


def cma_options(case: Case) -> dict[str, Any]:
    """pycma's options for a step size of 1."""
    return {
        "bounds": [None, None] if case.bounds is None else [side.tolist() for side in case.bounds],
        "CMA_stds": case.step,
        "seed": case.seed % 2**31 + 1,
        "verbose": -9,
    }


def pycma(case: Case, report: Report, *, population_factor: int, handle_noise: bool) -> None:
    """IPOP-CMA-ES. It answers with its mean, as pycma advises under noise."""
    import cma

    strategies: list[Any] = []
    handler = cma.NoiseHandler(case.dim, maxevals=[1, 1, 30]) if handle_noise else None
    try:
        cma.fmin2(
            case.one if handle_noise else None,
            partial(next, starts(case)),
            1.0,
            {**cma_options(case), "popsize_factor": population_factor},
            parallel_objective=None if handle_noise else lambda rows: case(rows).tolist(),
            restarts=20,
            noise_handler=handler,
            init_callback=strategies.append,
        )
    finally:
        if strategies:
            report(strategies[-1].result.xfavorite)


def pycma_lq(case: Case, report: Report) -> None:
    """lq-CMA-ES, which ranks most of a generation by a linear-quadratic model."""
    import cma

    cma.fmin_lq_surr2(
        case.one,
        partial(next, starts(case)),
        1.0,
        cma_options(case),
        restarts=20,
        callback=lambda strategy: report(strategy.result.xfavorite),
    )


def model_based(case: Case, report: Report, *, solve: Callable[..., Any], in_steps: bool) -> None:
    """A method with a round trust region, restarted. It answers with its lowest finished run.

    With `in_steps`, each coordinate is measured in its own first step.
    """
    unit = case.step if in_steps else np.full(case.dim, case.step.max())
    bounds = None if case.bounds is None else tuple(side / unit for side in case.bounds)
    lowest = np.inf
    for start in starts(case):
        x, value = solve(case, lambda x: case.one(x * unit), start / unit, bounds)
        if value < lowest:
            lowest = value
            report(x * unit)


def cobyqa(case: Case, fn: Callable[[Point], float], start: Point, bounds: Any) -> Any:
    """SciPy's COBYQA, with a last radius below the last target."""
    from scipy.optimize import Bounds, minimize

    options = {"final_tr_radius": 1e-9, "maxfev": 10**9, "maxiter": 10**9}
    result = minimize(
        fn, start, method="COBYQA", bounds=bounds and Bounds(*bounds), options=options
    )
    return result.x, result.fun


def bobyqa(case: Case, fn: Callable[[Point], float], start: Point, bounds: Any) -> Any:
    """Py-BOBYQA, with its own settings for noise where there is some."""
    import pybobyqa

    if bounds is not None:
        bounds = tuple(np.clip(side, -1e20, 1e20) for side in bounds)
    result = pybobyqa.solve(
        fn,
        start,
        bounds=bounds,
        rhobeg=1.0,
        rhoend=1e-9,
        maxfun=case.remaining + 1,
        objfun_has_noise=case.noisy,
        do_logging=False,
    )
    return result.x, result.f


def cmaes_lra(case: Case, report: Report, *, population_factor: int) -> None:
    """CMA-ES with learning-rate adaptation, restarted when it stops. It answers with its mean."""
    from cmaes import CMA

    size = population_factor * (4 + int(3 * np.log(case.dim)))
    for restart, start in enumerate(starts(case)):
        seed = case.seed % 2**31 + restart
        strategy = CMA(
            start,
            case.step.max(),
            bounds=box(case),
            seed=seed,
            population_size=size,
            lr_adapt=True,
        )
        while not strategy.should_stop():
            points = np.array([strategy.ask() for _ in range(size)])
            strategy.tell(list(zip(points, case(points), strict=True)))
            report(strategy.mean)


def tbpsa(case: Case, report: Report) -> None:
    """Nevergrad's TBPSA, in the form for noise, which answers with its population's centre."""
    import nevergrad as ng

    space = ng.p.Array(init=case.start.copy()).set_mutation(sigma=case.step)
    if case.bounds is not None:
        space.set_bounds(*case.bounds)
    space.random_state = np.random.RandomState(case.seed)
    optimizer = ng.optimizers.TBPSA(space, budget=case.budget)
    try:
        for _ in range(case.budget):
            candidate = optimizer.ask()
            optimizer.tell(candidate, case.one(candidate.value))
    finally:
        report(optimizer.recommend().value)


def scipy_restarts(
    case: Case, report: Report, *, method: str, options: Callable[..., dict[str, Any]]
) -> None:
    """A local method of SciPy's, restarted. It answers with its lowest finished run."""
    from scipy.optimize import minimize

    lowest = np.inf
    for start in starts(case):
        result = minimize(
            case.one, start, method=method, bounds=box(case), options=options(case, start)
        )
        if result.fun < lowest:
            lowest = result.fun
            report(result.x)


def nelder_mead_options(case: Case, start: Point) -> dict[str, Any]:
    """A wide first simplex, which sees past noise, and tolerances below the last target."""
    lower, upper = case.bounds or (-np.inf, np.inf)
    steps = np.diag(np.where(upper - start < start - lower, -case.step, case.step))
    return {
        "initial_simplex": np.vstack([start, start + steps]),
        "adaptive": True,
        "xatol": 5e-10 * case.step.min(),
        # Under noise the values never agree, so the simplex's size alone ends a run.
        "fatol": np.inf,
        "maxfev": np.inf,
        "maxiter": np.inf,
    }


def slsqp_options(case: Case, start: Point) -> dict[str, Any]:
    """A tolerance below the last target."""
    return {"ftol": 1e-13, "maxiter": 1000}


def scipy_evolution(case: Case, report: Report) -> None:
    """Differential evolution with a population small enough to converge within the budget."""
    from scipy.optimize import differential_evolution

    def objective(columns: np.ndarray) -> np.ndarray:
        return case(columns.T)

    def callback(intermediate_result: Any) -> None:
        report(intermediate_result.population.mean(axis=0))

    for restart, start in enumerate(starts(case)):
        differential_evolution(
            objective,
            box(case),
            x0=start,
            popsize=max(3, 30 // case.dim),
            recombination=0.9,
            maxiter=case.budget,
            tol=0,
            atol=1e-11,
            polish=False,
            vectorized=True,
            updating="deferred",
            callback=callback,
            rng=np.random.default_rng([case.seed, 3, restart]),
        )


def noisyopt_compass(case: Case, report: Report) -> None:
    """Compass search that averages until its comparisons are significant."""
    from noisyopt import minimizeCompass

    # The default of 30 evaluations a point would spend the budget on a few dozen sweeps.
    result = minimizeCompass(
        case.one,
        case.start.copy(),
        bounds=box(case),
        deltainit=case.step.max(),
        deltatol=1e-9,
        funcNinit=4,
        paired=False,
        callback=report,
    )
    report(result.x)


def noisyopt_spsa(case: Case, report: Report) -> None:
    """SPSA, its gain set by Spall's rule from ten gradient estimates at the start."""
    from noisyopt import minimizeSPSA

    width, first_step = 1.0, 0.5
    probes = width * np.random.default_rng([case.seed, 3]).choice([-1, 1], (10, case.dim))
    slope = np.mean(np.abs(case(case.start + probes) - case(case.start - probes))) / (2 * width)
    steps = case.remaining // 2
    minimizeSPSA(
        case.one,
        case.start.copy(),
        bounds=box(case),
        niter=steps,
        paired=False,
        a=first_step * (1 + 0.01 * steps) ** 0.602 / max(slope, 1e-12),
        c=width,
        callback=report,
    )


PEERS: dict[str, Callable[[Case, Report], None]] = {
    "pycma": partial(pycma, population_factor=1, handle_noise=False),
    # On tuning instance 101, two to four times the default population did better under noise.
    "pycma-large": partial(pycma, population_factor=3, handle_noise=False),
    "pycma-noise": partial(pycma, population_factor=3, handle_noise=True),
    "pycma-lq": pycma_lq,
    "scipy-cobyqa": partial(model_based, solve=cobyqa, in_steps=True),
    "scipy-cobyqa-round": partial(model_based, solve=cobyqa, in_steps=False),
    "py-bobyqa": partial(model_based, solve=bobyqa, in_steps=True),
    "cmaes-lra": partial(cmaes_lra, population_factor=1),
    "cmaes-lra-large": partial(cmaes_lra, population_factor=3),
    "nevergrad-tbpsa": tbpsa,
    "scipy-nelder-mead": partial(scipy_restarts, method="Nelder-Mead", options=nelder_mead_options),
    "scipy-slsqp": partial(scipy_restarts, method="SLSQP", options=slsqp_options),
    "scipy-evolution": scipy_evolution,
    "noisyopt-compass": noisyopt_compass,
    "noisyopt-spsa": noisyopt_spsa,
}


def run_peer(name: str, case: Case) -> float:
    """Score a peer by the better of its answer and the lowest point that it saw."""
    answer = case.start.copy()

    def report(point: Point) -> None:
        answer[:] = point

    np.random.seed(case.seed)  # noisyopt draws from the global generator
    # A numerical breakdown keeps what the peer had found.
    endings = Finished, ArithmeticError, AssertionError, ValueError
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(*endings):
        PEERS[name](case, report)
    if case.lowest_point is None:
        raise RuntimeError(f"{name} made no evaluation of {case.key}.")
    return max(case.score(answer), case.score(case.lowest_point))
