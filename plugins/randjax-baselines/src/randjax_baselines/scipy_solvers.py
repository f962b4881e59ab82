"""SciPy's gradient-free methods, restarted until the budget is spent."""

import numpy as np
from scipy import optimize

import randjax
from randjax_baselines.shared import Box, Function, Point, Report, restart, revision

# A run ends once its steps are this share of `scale`, which is below any usual target.
_SMALLEST_STEP = 1e-10


def restarted_cobyqa(
    fn: Function,
    x0: Point,
    *,
    bounds: Box,
    scale: Point,
    budget: int,
    rng: np.random.Generator,
    report: Report,
    radius: float = 0.5,
) -> None:
    """SciPy's COBYQA, a trust region on quadratic models, with restarts."""
    options = {
        "initial_tr_radius": radius,
        "final_tr_radius": _SMALLEST_STEP,
        "maxfev": budget + 1,
        "maxiter": 10 * budget,
    }
    limits = optimize.Bounds(bounds[0] / scale, bounds[1] / scale)

    def run(fn: Function, start: Point) -> None:
        optimize.minimize(
            lambda z: fn(z * scale), start / scale, method="COBYQA", bounds=limits, options=options
        )

    restart(run, fn, x0, bounds, rng, report)


def restarted_nelder_mead(
    fn: Function,
    x0: Point,
    *,
    bounds: Box,
    scale: Point,
    rng: np.random.Generator,
    report: Report,
    adaptive: bool = True,
) -> None:
    """SciPy's Nelder-Mead, from a simplex as wide as `scale`, with restarts."""
    options = {
        "adaptive": adaptive and len(x0) > 1,  # In one dimension its shrinking factor would be 0.
        "xatol": _SMALLEST_STEP * scale.min(),
        "fatol": np.inf,  # Under noise the values never agree, so the size alone ends a run.
        "maxfev": np.inf,
        "maxiter": np.inf,
    }
    limits = optimize.Bounds(*bounds)

    def run(fn: Function, start: Point) -> None:
        edges = np.diag(np.where(bounds[1] - start < start - bounds[0], -scale, scale))
        simplex = {"initial_simplex": np.vstack([start, start + edges])}
        optimize.minimize(fn, start, method="Nelder-Mead", bounds=limits, options=options | simplex)

    restart(run, fn, x0, bounds, rng, report)


def restarted_evolution(
    fn: Function,
    x0: Point,
    *,
    box: Box,
    budget: int,
    rng: np.random.Generator,
    noisy: bool,
    report: Report,
    population: int = 30,
    recombination: float = 0.9,
) -> None:
    """SciPy's differential evolution within the box, with a small population and restarts."""

    def watch(intermediate_result: optimize.OptimizeResult) -> None:
        members = intermediate_result.population
        report(members.mean(axis=0) if noisy else None, step_size=members.std(axis=0))

    # SciPy refuses a start that rounding has put outside its unit cube.
    margin = 1e-12 * (box[1] - box[0])

    def run(fn: Function, start: Point) -> None:
        optimize.differential_evolution(
            fn,
            optimize.Bounds(*box),
            x0=np.clip(start, box[0] + margin, box[1] - margin),
            popsize=max(population // len(x0), 3),  # SciPy multiplies it by the dimension.
            recombination=recombination,
            maxiter=budget,
            tol=1e-13,
            polish=False,
            callback=watch,
            rng=rng,
        )

    restart(run, fn, x0, box, rng, report)


cobyqa = randjax.Solver(restarted_cobyqa, revision=revision("scipy"))
nelder_mead = randjax.Solver(restarted_nelder_mead, revision=revision("scipy"))
differential_evolution = randjax.Solver(restarted_evolution, revision=revision("scipy"))
