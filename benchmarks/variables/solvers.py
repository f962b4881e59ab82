"""randjax and its peers. Each runs until the trial raises `Finished`."""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from trial import Finished, Point, Trial

# A peer that only repeats itself is stopped after this many calls for each one of the budget.
_MOST_CALLS = 4


def ours(method: str, trial: Trial) -> None:
    """`minimize` with its defaults."""
    import jax

    import randjax

    count, settings = trial.integers, {"key": jax.random.key(trial.seed), "method": method}
    x0: Any = trial.start
    if count:
        lower, upper = trial.lower, trial.upper
        x0 = [
            randjax.Integer(x0[:count], lower=lower[:count], upper=upper[:count]),
            randjax.Real(x0[count:], lower=lower[count:], upper=upper[count:]),
        ]
        box = randjax.BlackBox(lambda x: trial(np.concatenate(x)))
    else:
        box = randjax.BlackBox(trial.__call__)
        settings |= {"bounds": (trial.lower, trial.upper), "constraints": trial.constraints}
    randjax.minimize(box, x0, budget=trial.budget, **settings)


def pycma(trial: Trial) -> None:
    """pycma's integer handling or its augmented Lagrangian, with IPOP restarts."""
    import cma

    fn = trial if trial.constraints else _sparing_repeats(trial)
    for run in itertools.count():
        options = {
            "bounds": [trial.lower, trial.upper],
            "CMA_stds": _steps(trial),
            "integer_variables": list(range(trial.integers)),
            "popsize_factor": 2**run,
            "seed": trial.seed + run + 1,
            "verbose": -9,
        }
        search = cma.CMAEvolutionStrategy(trial.draw() if run else trial.start, 1, options)
        fitness = fn
        if trial.constraints:
            fitness = cma.ConstrainedFitnessAL(fn, trial.constraints, logging=0, archives=())
        while not search.stop():
            points = search.ask()
            search.tell(points, [fitness(x) for x in points])
            if trial.constraints:
                fitness.update(search)


def margin(trial: Trial) -> None:
    """`cmaes`' CMA with margin, with IPOP restarts."""
    from cmaes import CMAwM

    fn = _sparing_repeats(trial)
    for run in itertools.count():
        search = CMAwM(
            mean=trial.draw() if run else trial.start.copy(),
            sigma=1.0,
            cov=np.diag(_steps(trial) ** 2),
            bounds=np.column_stack([trial.lower, trial.upper]),
            steps=(np.arange(trial.dim) < trial.integers).astype(float),
            population_size=(4 + int(3 * np.log(trial.dim))) * 2**run,
            seed=trial.seed + run,
        )
        while not search.should_stop():
            pairs = [search.ask() for _ in range(search.population_size)]
            search.tell([(raw, fn(x)) for x, raw in pairs])


def cobyqa(trial: Trial) -> None:
    """SciPy's COBYQA, started again from a random point whenever it stops."""
    from scipy import optimize

    for run in itertools.count():
        optimize.minimize(
            trial,
            trial.draw() if run else trial.start,
            method="COBYQA",
            bounds=optimize.Bounds(trial.lower, trial.upper),
            constraints=optimize.NonlinearConstraint(trial.constraints, -np.inf, 0),
            options={"maxfev": trial.budget, "initial_tr_radius": 2.0, "final_tr_radius": 1e-10},
        )


def _steps(trial: Trial) -> Point:
    """A fifth of each range, in which an integer takes up one unit."""
    return (trial.upper - trial.lower + (np.arange(trial.dim) < trial.integers)) / 5


def _sparing_repeats(trial: Trial) -> Callable[[Point], float]:
    """A peer pays no more than randjax for a point that it has seen."""
    values: dict[bytes, float] = {}
    calls = itertools.count()

    def fn(x: Point) -> float:
        if next(calls) > _MOST_CALLS * trial.budget:
            raise Finished
        x = np.concatenate([np.round(x[: trial.integers]) + 0.0, x[trial.integers :]])
        if x.tobytes() not in values:
            values[x.tobytes()] = trial(x)
        return values[x.tobytes()]

    return fn


PEERS = {"pycma": pycma, "cmaes-margin": margin, "cobyqa": cobyqa}


def solve(name: str, trial: Trial) -> None:
    """Run a peer, or the randjax method of that name."""
    try:
        with warnings.catch_warnings(action="ignore"):
            PEERS.get(name, functools.partial(ours, name))(trial)
    except Finished:
        pass
