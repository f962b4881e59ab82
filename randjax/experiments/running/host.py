"""The runs that are loops in Python: those on a black box, and those of an outside solver."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from randjax.cache.functions import cached_jit
from randjax.core.solver import Solver
from randjax.experiments.grid.cells import Runs
from randjax.experiments.grid.subjects import Subject
from randjax.experiments.running.jobs import Job, Part
from randjax.experiments.running.solver_trial import run_solver_trial
from randjax.experiments.running.stopwatch import Stopwatch
from randjax.experiments.running.trial import run_trial, seed_keys
from randjax.problems import Instance


def run_on_host(job: Job) -> Iterator[Part]:
    """Make a job's runs one at a time. A run that raises costs only its seed."""
    for single in job.split(1):
        try:
            runs = _run(single)
        except Exception as error:
            yield from single.failure(error)
        else:
            yield job.cell(job.methods[0]), runs


def _run(job: Job) -> Runs:
    method, protocol = job.sweep[job.methods[0]], job.protocol
    keys = seed_keys(protocol.key, job.seeds)[0]
    with Stopwatch() as watch, _instance(job, keys[0]) as instance:
        if isinstance(method, Solver):
            scores = run_solver_trial(instance, method, job.noise, keys, protocol, job.dim)
        else:
            scores = run_trial(
                instance,
                method,
                job.noise,
                keys,
                budget=protocol.budget.at(job.dim),
                history=protocol.history,
                repeats=protocol.repeats,
                record=protocol.record,
            )
    runs = job.room(job.seeds)
    runs.recorded = {name: np.asarray(row)[None] for name, row in scores.pop("recorded").items()}
    for name, score in scores.items():
        getattr(runs, name)[0] = np.asarray(score)
    runs.compile_seconds[0], runs.run_seconds[0] = watch.compile_seconds, watch.run_seconds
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
