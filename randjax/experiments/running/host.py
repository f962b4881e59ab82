"""The runs that are loops in Python: those on a black box, and those of an outside solver."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import PRNGKeyArray

from randjax.cache.functions import cached_jit
from randjax.core.result import Result
from randjax.core.solver import Solver
from randjax.drivers.minimize import minimize
from randjax.drivers.plan import Arguments
from randjax.drivers.stepwise.lockstep import minimize_in_lockstep
from randjax.drivers.stepwise.step_program import BLOCK_WIDTH
from randjax.experiments.grid.cells import Runs
from randjax.experiments.grid.subjects import Subject
from randjax.experiments.running.jobs import Job, Part
from randjax.experiments.running.solver_trial import run_solver_trial
from randjax.experiments.running.stopwatch import Stopwatch
from randjax.experiments.running.trial import score_trial, seed_keys, trial_arguments
from randjax.objectives.black_box import BlackBox
from randjax.problems import Instance

T = TypeVar("T")


class _Begun(NamedTuple):
    """A trial in a block: its open instance, its keys, what to minimise, and how to close it."""

    instance: Instance
    keys: Any
    call: tuple[BlackBox, Arguments]
    closer: contextlib.ExitStack


def run_on_host(job: Job) -> Iterator[Part]:
    """Make a job's runs, in lockstep if its problem allows. An error costs only its seed."""
    problem, method = job.subject.problem, job.sweep[job.methods[0]]
    together = problem.black_box and problem.lockstep and not isinstance(method, Solver)
    for block in job.split(BLOCK_WIDTH if together else 1):
        singles = block.split(1)
        with Stopwatch() as watch:
            found = _in_lockstep(singles) if together else [_attempt(_alone, block)]
        for single, runs in zip(singles, found, strict=True):
            if isinstance(runs, Exception):
                yield from single.failure(runs)
            else:
                runs.compile_seconds[0] = watch.compile_seconds
                runs.run_seconds[0] = watch.run_seconds / len(singles)
                yield job.cell(job.methods[0]), runs


def _attempt(work: Callable[..., T], *arguments: Any) -> T | Exception:
    try:
        return work(*arguments)
    except Exception as error:
        return error


def _alone(job: Job) -> Runs:
    method, protocol = job.sweep[job.methods[0]], job.protocol
    keys = seed_keys(protocol.key, job.seeds)[0]
    with _instance(job, keys[0]) as instance:
        if isinstance(method, Solver):
            scores = run_solver_trial(instance, method, job.noise, keys, protocol, job.dim)
            return _as_runs(job, scores)
        return _scored(job, instance, minimize(**_arguments(job, instance, keys)), keys)


def _in_lockstep(jobs: list[Job]) -> list[Runs | Exception]:
    """The runs of these single seeds, whose instances are all open at once."""
    with contextlib.ExitStack() as stack:

        def begin(job: Job) -> _Begun:
            keys, closer = seed_keys(job.protocol.key, job.seeds)[0], contextlib.ExitStack()
            instance = stack.enter_context(closer).enter_context(_instance(job, keys[0]))
            given = _arguments(job, instance, keys)
            return _Begun(instance, keys, (given.pop("fn"), Arguments(**given)), closer)

        def finish(job: Job, begun: _Begun | Exception) -> Runs:
            if isinstance(begun, Exception):
                raise begun
            with begun.closer:
                if isinstance(result := next(results), Exception):
                    raise result
                return _scored(job, begun.instance, result, begun.keys)

        trials = [_attempt(begin, job) for job in jobs]
        results = iter(minimize_in_lockstep([it.call for it in trials if isinstance(it, _Begun)]))
        return [_attempt(finish, *pair) for pair in zip(jobs, trials, strict=True)]


def _arguments(job: Job, instance: Instance, keys: Any) -> dict[str, Any]:
    method: Any = job.sweep[job.methods[0]]
    budget, history = job.protocol.budget.at(job.dim), job.protocol.history
    return trial_arguments(instance, method, job.noise, keys, budget, history, job.protocol.record)


def _scored(job: Job, instance: Instance, result: Result, keys: Any) -> Runs:
    protocol = job.protocol
    return _as_runs(job, score_trial(instance, result, keys, protocol.repeats, protocol.record))


def _as_runs(job: Job, scores: dict[str, Any]) -> Runs:
    runs = job.room(job.seeds)
    runs.recorded = {name: np.asarray(row)[None] for name, row in scores.pop("recorded").items()}
    for name, score in scores.items():
        getattr(runs, name)[0] = np.asarray(score)
    return runs


def _instance(job: Job, key: PRNGKeyArray) -> Instance:
    if not job.subject.problem.black_box:
        return _build_instance(job.subject, job.dim, key)
    run: dict[str, Any] = {
        "seed": int(job.seeds[0]),
        "method": job.methods[0],
        "folder": job.folder,
    }
    return job.subject.problem.instance(key, job.dim, **run)


@cached_jit
def _build_instance(subject: Subject, dim: int, key: PRNGKeyArray) -> Instance:
    """Traced once, so that the seeds' instances have one structure and share their programs."""
    return subject.problem.instance(key, dim)
