"""Other libraries' optimisers, set up for the quality benchmark.

A peer is a function of a case and a `report` callback, through which it keeps its current
answer known: the budget can end it in the middle of an iteration. Each has one setting for
all cases, and none is told the kind of noise.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from quality_cases import LOWER, START_RADIUS, UPPER, BudgetSpent, Case, Point
from quality_results import Row, make_row

Report = Callable[[Point], None]

# A fifth of the box, the usual first step size on BBOB.
STEP_SIZE = 2.0


def starts(case: Case) -> Iterator[Point]:
    """The case's start, and then fresh ones for restarts."""
    yield case.start.copy()
    rng = np.random.default_rng([case.seed, 2])
    while True:
        yield rng.uniform(-START_RADIUS, START_RADIUS, case.dim)


def box(case: Case) -> list[tuple[float, float]]:
    """The bounds of each coordinate."""
    return [(LOWER, UPPER)] * case.dim


def pycma(case: Case, report: Report, *, population_factor: int, handle_noise: bool) -> None:
    """IPOP-CMA-ES. It answers with its mean, as pycma advises under noise."""
    import cma

    strategies: list[Any] = []
    handler = cma.NoiseHandler(case.dim, maxevals=[1, 1, 30]) if handle_noise else None
    try:
        cma.fmin2(
            case.one if handle_noise else None,
            partial(next, starts(case)),
            STEP_SIZE,
            {
                "bounds": [LOWER, UPPER],
                "popsize_factor": population_factor,
                "seed": case.seed % 2**31 + 1,
                "verbose": -9,
            },
            parallel_objective=None if handle_noise else lambda rows: case(rows).tolist(),
            restarts=20,
            noise_handler=handler,
            init_callback=strategies.append,
        )
    finally:
        if strategies:
            report(strategies[-1].result.xfavorite)


def cmaes_lra(case: Case, report: Report, *, population_factor: int) -> None:
    """CMA-ES with learning-rate adaptation, restarted when it stops. It answers with its mean."""
    from cmaes import CMA

    size = population_factor * (4 + int(3 * np.log(case.dim)))
    for restart, start in enumerate(starts(case)):
        seed = case.seed % 2**31 + restart
        strategy = CMA(
            start,
            STEP_SIZE,
            bounds=np.array(box(case)),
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

    space = ng.p.Array(init=case.start.copy()).set_mutation(sigma=STEP_SIZE)
    space.set_bounds(LOWER, UPPER)
    space.random_state = np.random.RandomState(case.seed)
    optimizer = ng.optimizers.TBPSA(space, budget=case.budget)
    try:
        for _ in range(case.budget):
            candidate = optimizer.ask()
            optimizer.tell(candidate, case.one(candidate.value))
    finally:
        report(optimizer.recommend().value)


def scipy_restarts(
    case: Case, report: Report, *, method: str, options: Callable[[Point], dict[str, Any]]
) -> None:
    """A local method of SciPy's, restarted. It answers with its lowest finished run."""
    from scipy.optimize import minimize

    lowest = np.inf
    for start in starts(case):
        result = minimize(case.one, start, method=method, bounds=box(case), options=options(start))
        if result.fun < lowest:
            lowest = result.fun
            report(result.x)


def nelder_mead_options(start: Point) -> dict[str, Any]:
    """A wide first simplex, which sees past noise, and tolerances below the last target."""
    steps = np.diag(-np.copysign(STEP_SIZE, start))
    return {
        "initial_simplex": np.vstack([start, start + steps]),
        "adaptive": True,
        "xatol": 1e-9,
        # Under noise the values never agree, so the simplex's size alone ends a run.
        "fatol": np.inf,
        "maxfev": np.inf,
        "maxiter": np.inf,
    }


def slsqp_options(start: Point) -> dict[str, Any]:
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
        deltainit=STEP_SIZE,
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
    "cmaes-lra": partial(cmaes_lra, population_factor=1),
    "cmaes-lra-large": partial(cmaes_lra, population_factor=3),
    "nevergrad-tbpsa": tbpsa,
    "scipy-nelder-mead": partial(scipy_restarts, method="Nelder-Mead", options=nelder_mead_options),
    "scipy-slsqp": partial(scipy_restarts, method="SLSQP", options=slsqp_options),
    "scipy-evolution": scipy_evolution,
    "noisyopt-compass": noisyopt_compass,
    "noisyopt-spsa": noisyopt_spsa,
}


def run_peer(name: str, case: Case) -> Row:
    """Run a peer, and credit it with the better of its answer and the lowest point it saw."""
    answer = case.start.copy()

    def report(point: Point) -> None:
        answer[:] = point

    error = None
    np.random.seed(case.seed)  # noisyopt draws from the global generator
    with warnings.catch_warnings(action="ignore"):
        try:
            PEERS[name](case, report)
        except BudgetSpent:
            pass
        except (ArithmeticError, AssertionError, ValueError) as failure:
            # A numerical breakdown keeps what the peer had found; the table counts them.
            error = repr(failure)
    return make_row(name, case, answer, credit_lowest=True, error=error)
