"""Running jobs, here or on an executor. A run that raises becomes a failed run."""

import collections
import concurrent.futures
import contextlib
import importlib
import math
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

import jax

from randjax.cache.memory import begin_plain_call
from randjax.compiler.devices import core_count
from randjax.experiments.running.host import run_on_host
from randjax.experiments.running.jobs import Job, Part
from randjax.experiments.running.program import CPU_WIDTH, Program

T = TypeVar("T")

_MOST_THREADS = 16
# A task on an executor is long enough to repay compiling, and short enough to send and to lose.
_SEEDS_PER_TASK = 128 * CPU_WIDTH
_HOST_TASKS_PER_CELL = 256


def run_here(
    jobs: Iterable[Job], threads: int | None = None, needed_later: Iterable[str] = ()
) -> Generator[Part, None, None]:
    """Yield runs as they finish. Threads compile and run; the user's Python stays in this one.

    The modules that are `needed_later` are imported while there is a compiler to wait for.
    """
    begin_plain_call()
    modules = list(needed_later)
    threads = threads or min(core_count(), _MOST_THREADS)
    runners = _Runners(threads)
    try:
        for job, program in _ahead(((job, _prepare(job)) for job in jobs), threads):
            if program is None:
                yield from runners.results()
                yield from run_on_host(job)
            elif isinstance(program, Exception):
                yield from job.failure(program)
            else:
                while modules and not program.is_compiled:
                    importlib.import_module(modules.pop())
                yield from _start(job, program, runners)
            yield from runners.results(wait=False)
        yield from runners.results()
    finally:
        runners.close()


class _Runners:
    """Threads that run blocks, of one job or of several, and return their runs in order."""

    def __init__(self, threads: int) -> None:
        self._pool = concurrent.futures.ThreadPoolExecutor(threads)
        self._most_queued = 2 * threads
        self._blocks: collections.deque[tuple[concurrent.futures.Future[list[Part]], int]]
        self._blocks = collections.deque()

    def start(self, block: Callable[[], list[Part]], at_once: int) -> Iterator[Part]:
        """Start a block that may be one of at most `at_once`. Yields the runs that it waits for."""
        while len(self._blocks) >= min(self._most_queued, at_once, *(n for _, n in self._blocks)):
            yield from self._blocks.popleft()[0].result()
        self._blocks.append((self._pool.submit(block), at_once))

    def results(self, *, wait: bool = True) -> Iterator[Part]:
        while self._blocks and (wait or self._blocks[0][0].done()):
            yield from self._blocks.popleft()[0].result()

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)


def _ahead(items: Iterable[T], count: int) -> Iterator[T]:
    """`items`, each drawn `count` places before it is needed."""
    waiting: collections.deque[T] = collections.deque()
    for item in items:
        waiting.append(item)
        if len(waiting) > count:
            yield waiting.popleft()
    yield from waiting


def _prepare(job: Job) -> Program | Exception | None:
    try:
        return None if job.on_host else Program(job)
    except Exception as error:
        return error


def _start(job: Job, program: Program, runners: _Runners) -> Iterator[Part]:
    try:
        at_once = program.fit_memory()
    except Exception as error:
        yield from job.failure(error)
        return
    for block in program.blocks():
        yield from runners.start(block, at_once)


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
