"""Worker processes that can be timed out, and are replaced one at a time."""

import concurrent.futures
import contextlib
import os
import queue
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
import loky
from loky.process_executor import TerminatedWorkerError

from randjax.objectives import remote


class WorkerPool:
    """Each worker is a pool of its own, since a pool that loses one process fails all its calls.

    Args:
        sample: What a call is given. A worker loads it first, so imports are on no call's clock.
    """

    def __init__(
        self,
        fn: Callable[..., Any],
        args: tuple[Any, ...],
        sample: Any,
        width: int,
        timeout: float | None,
    ) -> None:
        try:
            job = cloudpickle.dumps((fn, args, sample))
        except Exception as error:
            raise TypeError(
                f"The objective, its args or x0 cannot be sent to a worker process ({error}). Open "
                "files, locks and connections inside the objective, or use a thread executor."
            ) from error
        self.width = width
        self._workers = [_Worker(job, timeout) for _ in range(width)]
        self._idle: queue.SimpleQueue[_Worker] = queue.SimpleQueue()
        for worker in self._workers:
            self._idle.put(worker)
        self._threads = concurrent.futures.ThreadPoolExecutor(width)

    def submit(
        self, catch: bool, x: Any, keywords: dict[str, Any]
    ) -> concurrent.futures.Future[tuple[Any, str | None]]:
        """The outcome of `remote.attempt`. A call that hangs or dies has failed."""
        return self._threads.submit(self._call, catch, x, keywords)

    def close(self) -> None:
        """End every process, and whatever it started."""
        for worker in self._workers:
            worker.close()
        self._threads.shutdown(cancel_futures=True)

    def _call(self, *arguments: Any) -> tuple[Any, str | None]:
        worker = self._idle.get()
        try:
            return worker.call(*arguments)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self, job: bytes, timeout: float | None) -> None:
        self._job, self._timeout = job, timeout
        self._lock = threading.Lock()
        self._closed = False
        self._start()

    def call(self, *arguments: Any) -> tuple[Any, str | None]:
        # Starting a process and importing the objective are not on the call's clock.
        try:
            self._wait_until_ready()
        except TerminatedWorkerError:  # It died between two calls.
            self._replace()
            self._wait_until_ready()
        future = self._executor.submit(remote.call, *arguments)
        if not concurrent.futures.wait([future], self._timeout).done:
            self._replace()
            return None, f"The call took more than its timeout of {self._timeout:g} seconds."
        try:
            return future.result()
        except (TerminatedWorkerError, SystemExit):
            self._replace()
            return None, "The call ended its worker process."

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._kill()

    def _start(self) -> None:
        self._pid: int | None = None
        self._executor = loky.ProcessPoolExecutor(
            1, initializer=remote.serve, initargs=(os.getpid(), self._job)
        )
        self._executor.submit(remote.get_ready)

    def _wait_until_ready(self) -> None:
        self._pid = self._executor.submit(remote.get_ready).result()

    def _replace(self) -> None:
        with self._lock:
            if self._closed:
                raise concurrent.futures.CancelledError
            self._kill()
            self._start()

    def _kill(self) -> None:
        self._executor.shutdown(kill_workers=True)
        if self._pid is not None and sys.platform != "win32":
            # The children of a worker that crashed can be found only through its group.
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self._pid, signal.SIGKILL)
