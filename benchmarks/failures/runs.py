"""One run of a problem: by a method of randjax, by another library's solver, or at random."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from families import Point
from problems import Case, Problem
from verdicts import Ending

import randjax

_RANDOM_REPEATS = 5


def solve(method: randjax.Algorithm | randjax.Solver, problem: Problem) -> Ending:
    """Run a method or a solver, and measure its own answer."""
    if isinstance(method, randjax.Solver):
        answer = _solver_answer(method, problem)
    else:
        answer = _method_answer(method, problem)
    return Ending(problem.height(answer), min(height for _, height, _ in problem.log))


def random_search(case: Case) -> Ending:
    """The median of a few searches that read the start and uniform points, and trust the lowest."""
    endings = []
    for repeat in range(_RANDOM_REPEATS):
        problem = Problem(case, repeat=repeat)
        rng = np.random.default_rng([case.seed, 2, repeat])
        for x in (problem.x0, *rng.uniform(*problem.box, (case.budget - 1, case.dim))):
            problem.read(x)
        _, heights, readings = zip(*problem.log, strict=True)
        endings.append(Ending(heights[np.nanargmin(readings)], min(heights)))
    return sorted(endings)[_RANDOM_REPEATS // 2]


def in_rounds(study: randjax.Study, read: Callable[[Point], float], size: int) -> Point:
    """The study's answer, when each round's trials are all asked for before any is told."""
    while not study.done:
        trials = [study.ask() for _ in range(size) if not study.done]
        for trial in trials:
            study.tell(trial, read(trial.x))
    return study.result().x


def _method_answer(method: randjax.Algorithm, problem: Problem) -> Point:
    case = problem.case
    settings: dict[str, Any] = {"budget": case.budget, "method": method, "bounds": problem.bounds}
    settings["key"] = jax.random.key(case.seed)
    if case.batch > 1:
        study = randjax.Study(problem.x0, workers=case.batch, **settings)
        return in_rounds(study, problem.read, case.batch)
    fn = problem.simulate if case.noise == "seeded" else problem.read
    return randjax.minimize(randjax.BlackBox(fn), problem.x0, **settings).x


class _Spent(BaseException):
    """Ends a solver's loop. It is no `Exception`, so that the loop does not catch it."""


def _solver_answer(solver: randjax.Solver, problem: Problem) -> Point:
    """What the solver returns, or else last reported, or else read lowest, as in `compare`."""
    case, answer = problem.case, None

    def fn(x: Point) -> float:
        if len(problem.log) == case.budget:
            raise _Spent
        value = problem.read(np.clip(x, *problem.bounds))
        return value if np.isfinite(value) else np.inf

    def report(x: Point | None = None, **quantities: Any) -> None:
        nonlocal answer
        answer = answer if x is None else np.array(x)

    offered = {
        "bounds": problem.bounds,
        "box": problem.box,
        "scale": problem.unit,
        "budget": case.budget,
        "rng": np.random.default_rng([case.seed, 3]),
        "noisy": case.noise != "none",
        "report": report,
    }
    wanted = {name: offered[name] for name in solver.wanted}
    with contextlib.suppress(_Spent):
        report(solver.solve(fn, problem.x0.copy(), **wanted, **solver.options))
    if answer is None:
        return min(problem.log, key=lambda entry: np.nan_to_num(entry[2], nan=np.inf))[0]
    return np.clip(answer, *problem.bounds)
