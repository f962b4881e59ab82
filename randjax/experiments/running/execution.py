"""Running jobs, here or on an executor. A run that raises becomes a failed run."""

import collections
import concurrent.futures
import contextlib
import math
from collections.abc import Generator, Iterable, Iterator
from typing import Any, TypeVar

import jax

from randjax.experiments.grid.capacity import core_count
from randjax.experiments.running.host import run_on_host
from randjax.experiments.running.jobs import Job, Part
from randjax.experiments.running.program import CPU_WIDTH, Program

T = TypeVar("T")

_MOST_THREADS = 16
# A task on an executor is long enough to repay compiling, and short enough to send and to lose.
_SEEDS_PER_TASK = 128 * CPU_WIDTH
_HOST_TASKS_PER_CELL = 256


def run_here(jobs: Iterable[Job], threads: int | None = None) -> Generator[Part, None, None]:
    """Yield runs as they finish. Threads compile and run; the user's Python stays in this one."""
    threads = threads or min(core_count(), _MOST_THREADS)
    compilers = concurrent.futures.ThreadPoolExecutor(threads)
    runners = concurrent.futures.ThreadPoolExecutor(threads)
    try:
        for job, program in _ahead(((job, _prepare(job, compilers)) for job in jobs), threads):
            if program is None:
                yield from run_on_host(job)
            elif isinstance(program, Exception):
                yield from job.failure(program)
            else:
                yield from _run_program(job, program, runners, threads)
    finally:
        compilers.shutdown(wait=False, cancel_futures=True)
        runners.shutdown(wait=False, cancel_futures=True)


def _ahead(items: Iterable[T], count: int) -> Iterator[T]:
    """`items`, each drawn `count` places before it is needed."""
    waiting: collections.deque[T] = collections.deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


def _prepare(job: Job, compilers: concurrent.futures.Executor) -> Program | Exception | None:
    if job.on_host:
        return None
    try:
        program = Program(job)
    except Exception as error:
        return error
    compilers.submit(program.compile)
    return program


def _run_program(
    job: Job, program: Program, runners: concurrent.futures.Executor, threads: int
) -> Iterator[Part]:
    try:
        at_once = program.fit_memory()
    except Exception as error:
        yield from job.failure(error)
        return
    for future in _ahead(map(runners.submit, program.blocks()), min(at_once, 2 * threads) - 1):
        yield from future.result()


def read_executor(executor: Any) -> concurrent.futures.Executor | None:
    """Check a user's executor. A Dask client stands for its own."""
    if executor is None:
        return None
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ValueError(
            "executor forks its workers, and JAX deadlocks after a fork. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    return executor


def run_on(
    executor: concurrent.futures.Executor, jobs: Iterable[Job]
) -> Generator[Part, None, None]:
    """Yield runs as the executor's workers return them."""
    futures: dict[concurrent.futures.Future[list[Part]], Job] = {}
    try:
        for task in (task for job in jobs for task in _tasks(job)):
            try:
                futures[executor.submit(run_task, task)] = task
            except Exception as error:
                yield from task.failure(error)
        for future in concurrent.futures.as_completed(futures):
            task = futures.pop(future)
            try:
                parts = future.result()
            except Exception as error:
                parts = task.failure(error)
            yield from parts
    finally:
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()


def _tasks(job: Job) -> list[Job]:
    if job.on_host:
        return job.split(math.ceil(len(job.seeds) / _HOST_TASKS_PER_CELL))
    return job.split(_SEEDS_PER_TASK)


def run_task(job: Job) -> list[Part]:
    """What a worker runs."""
    with jax.enable_x64(job.protocol.x64):
        return list(run_here([job], threads=1))
