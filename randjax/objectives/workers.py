"""Worker processes that can be timed out, and are replaced one at a time."""

import concurrent.futures
import contextlib
import multiprocessing
import os
import pickle
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import cloudpickle
from loky.backend import get_context
from loky.backend.utils import kill_process_tree

from randjax.compiler.devices import core_count
from randjax.objectives import remote
from randjax.objectives.remote import Attempt, Reply

# The system cannot wait longer at once, so a longer timeout is none at all.
_LONGEST_TIMEOUT = 2e6


class WorkerPool:
    """Up to `width` processes. Those beyond one for each core start when a call needs them.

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
        if multiprocessing.current_process().daemon:
            raise RuntimeError(
                "workers and timeout start processes, which a daemonic process, such as one of "
                "multiprocessing.Pool or Dask, may not do. Leave them out, or use concurrent."
                'futures.ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as '
                "the outer pool."
            )
        try:
            job = cloudpickle.dumps((fn, args, sample))
        except Exception as error:
            raise TypeError(
                f"The objective, its args or x0 cannot be sent to a worker process ({error}). Open "
                "files, locks and connections inside the objective, or use a thread executor."
            ) from error
        self.width = width
        self._workers = [_Worker(job, timeout) for _ in range(width)]
        self._threads = concurrent.futures.ThreadPoolExecutor(width)
        # The worker that was used last comes first, since it is running and its caches are warm.
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in reversed(self._workers):
            self._idle.put(worker)
        with contextlib.ExitStack() as on_error:
            on_error.callback(self.close)
            for worker in self._workers[: core_count()]:
                worker.start()
            on_error.pop_all()

    def submit(
        self, catch: bool, x: Any, keywords: dict[str, Any]
    ) -> concurrent.futures.Future[Attempt]:
        """The outcome of `remote.attempt`. A call that hangs or dies has failed."""
        return self._threads.submit(self._call, cloudpickle.dumps((catch, x, keywords)))

    def close(self) -> None:
        """End every process, and whatever it started."""
        for worker in self._workers:
            worker.close()
        self._threads.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.end()

    def _call(self, message: bytes) -> Attempt:
        worker = self._idle.get()
        try:
            return worker.call(message)
        finally:
            self._idle.put(worker)


class _Worker:
    """One process at a time. Only `close` may be called while another thread is in `call`."""

    def __init__(self, job: bytes, timeout: float | None) -> None:
        self._job = job
        self._timeout = float(timeout) if timeout and timeout < _LONGEST_TIMEOUT else None
        self._lock = threading.RLock()
        self._closed = False
        self._process: Any = None

    def start(self) -> None:
        with self._lock:
            if self._closed:
                raise concurrent.futures.CancelledError
            # Unlike multiprocessing's, loky's processes neither fork JAX nor run the script again.
            context = get_context("loky")
            self._calls, calls = context.Pipe()
            # Both ends stay open here, so that a word to a guard that has left raises no SIGPIPE.
            self._guard_s_end, self._lifeline = context.Pipe(duplex=False)
            with calls:
                arguments = os.getpid(), self._guard_s_end, calls, self._job
                process = context.Process(target=remote.serve, args=arguments)
                process.start()
            self._process = process

    def call(self, message: bytes) -> Attempt:
        if self._process is None or not self._is_ready():
            self.end()
            self.start()
            if not self._is_ready():
                raise RuntimeError(
                    f"A worker process ended with status {self.end()} as it loaded the objective."
                )
        with contextlib.suppress(OSError):  # If it has just died, there will be no reply.
            self._calls.send_bytes(message)
        if not self._calls.poll(self._timeout):
            self.end()
            return _failure(f"The call took more than its timeout of {self._timeout:g} seconds.")
        if (reply := self._receive()) is None:
            return _failure(f"The call ended its worker process, with status {self.end()}.")
        return reply.attempt

    def close(self) -> None:
        """Tell the process to end, which frees a call that waits for it, and start no other."""
        with self._lock:
            self._closed = True
            self._interrupt()

    def end(self) -> int | None:
        """End the process and all that it started. Returns its exit status."""
        with self._lock:
            self._interrupt()
            process, self._process = self._process, None
        if process is None:
            return None
        process.join()
        for connection in (self._calls, self._lifeline, self._guard_s_end):
            connection.close()
        return process.exitcode

    def _interrupt(self) -> None:
        if self._process is not None:
            with contextlib.suppress(OSError):
                if sys.platform == "win32":
                    kill_process_tree(self._process)
                else:
                    self._lifeline.send_bytes(b"")

    def _is_ready(self) -> bool:
        """Wait for its word. After that, only its death makes the connection readable."""
        try:
            return self._receive() is not None and not self._calls.poll()
        except BrokenPipeError:  # Windows says so instead.
            return False

    def _receive(self) -> Reply | None:
        """The next message, or `None` if the process has died."""
        try:
            message = self._calls.recv_bytes()
        except (EOFError, OSError):
            return None
        reply: Reply = pickle.loads(message)
        if reply.error is not None:
            raise reply.error from RuntimeError(f"In the worker process:\n{reply.trace.rstrip()}")
        return reply


def _failure(reason: str) -> Attempt:
    return None, reason, frozenset()
