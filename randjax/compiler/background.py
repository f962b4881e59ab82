"""Compiling on other threads, in a process that Ctrl-C can still end.

XLA cannot cancel a compilation, and the process aborts if Python shuts down during one. So an
ordinary exit waits for them. After Ctrl-C the process ends without that shutdown, as soon as the
exit handlers have run and the open files are flushed.
"""

import atexit
import contextlib
import gc
import io
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

_INTERRUPTED_STATUS = 128 + signal.SIGINT
# Those that are under way, and whether Ctrl-C came since each began.
_running: dict["Compilation", bool] = {}


class Compilation:
    """Starts `work` on a thread of its own.

    Attributes:
        seconds: What it took, once it is done.
    """

    def __init__(self, work: Callable[[], Any]) -> None:
        self.seconds = 0.0
        self._compiled: Any = None
        self._done = threading.Event()
        thread = threading.Thread(target=self._run, args=[work], name="randjax-compile")
        thread.daemon = True
        _running[self] = False
        with noting_interrupts():
            thread.start()

    @property
    def is_done(self) -> bool:
        return self._done.is_set()

    def wait(self) -> None:
        with noting_interrupts():
            self._done.wait()

    def result(self, instead: Callable[[], Any]) -> Any:
        """What the work returned. If it failed, `instead()`, whose errors reach the caller."""
        self.wait()
        self._compiled = self._compiled or instead()
        return self._compiled

    def _run(self, work: Callable[[], Any]) -> None:
        started = time.perf_counter()
        with contextlib.suppress(BaseException):
            self._compiled = work()
        self.seconds = time.perf_counter() - started
        _running.pop(self, None)
        self._done.set()


@contextlib.contextmanager
def noting_interrupts() -> Iterator[None]:
    """After a Ctrl-C within this, the process does not wait for the present compilations."""
    try:
        yield
    except KeyboardInterrupt:
        abandon_compilations()
        raise


def abandon_compilations() -> None:
    """They go on, and their programs can still be used, but an exit will not wait for them."""
    for compilation in list(_running):
        _running[compilation] = True


class _Exit:
    """`atexit` calls it in turn, and drops it only after all the other handlers have run."""

    def __call__(self) -> None:
        if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt):
            return
        with contextlib.suppress(KeyboardInterrupt):
            for compilation, abandoned in list(_running.items()):
                if not abandoned:
                    compilation.wait()

    def __del__(self) -> None:
        if all(compilation.is_done for compilation in list(_running)):
            return
        for item in gc.get_objects():
            if issubclass(type(item), io.IOBase):
                with contextlib.suppress(Exception):
                    item.flush()
        os._exit(_INTERRUPTED_STATUS)


atexit.register(_Exit())
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)  # A child has none of these threads.
