"""A process that stands between a run and its worker, and ends all that the worker started.

A worker cannot do this for itself: it may have crashed, or be in C code that never lets another
thread run. The guard runs none of the user's code, so it is always awake. POSIX only.
"""

import contextlib
import ctypes
import os
import signal
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

_SECONDS_BETWEEN_LOOKS = 0.2
# Options of Linux's prctl.
_SIGNAL_AT_PARENT_S_DEATH, _ADOPT_ORPHANS = 1, 36


def fork_worker(run: int, lifeline: Connection, calls: Connection) -> None:
    """Return in a new worker process, and stay behind as its guard.

    The guard acts once the worker has ended, the process `run` has, or `lifeline` is written to.
    It exits with the worker's status, as a shell would give it.
    """
    os.setsid()  # Ctrl-C is for the run, which then ends its workers.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    _set_on_linux(_ADOPT_ORPHANS, 1)
    worker = os.fork()
    # Both sides give the worker a process group, so that neither has to wait for the other.
    with contextlib.suppress(OSError):
        os.setpgid(worker, worker)
    if worker:
        calls.close()
        _guard(run, worker, lifeline)
    lifeline.close()
    _set_on_linux(_SIGNAL_AT_PARENT_S_DEATH, signal.SIGKILL)


def _guard(run: int, worker: int, lifeline: Connection) -> NoReturn:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = None
    with contextlib.suppress(KeyboardInterrupt):
        while status is None and os.getppid() == run and not lifeline.poll(_SECONDS_BETWEEN_LOOKS):
            status = _reap(worker)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with contextlib.suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    if status is None:
        status = _kill(worker) or 0
    # Those that left the group are adopted as their parents die, one generation at a time.
    while [child for child in _children() if _kill(child) is not None]:
        pass
    code = os.waitstatus_to_exitcode(status)
    os._exit(code if code >= 0 else 128 - code)


def _reap(worker: int) -> int | None:
    """Collect the children that have ended. Returns the worker's status if it is among them."""
    while (ended := os.waitpid(-1, os.WNOHANG))[0]:
        if ended[0] == worker:
            return ended[1]
    return None


def _kill(child: int) -> int | None:
    """End a child and return its status, or `None` if it is another user's."""
    with contextlib.suppress(OSError):
        os.kill(child, signal.SIGKILL)
        return os.waitpid(child, 0)[1]
    return None


def _children() -> list[int]:
    """This process's children, on a system that has `/proc`."""
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError, IndexError):  # It has ended meanwhile.
            parent = (folder / "stat").read_bytes().rpartition(b")")[2].split()[1]
            if int(parent) == os.getpid():
                found.append(int(folder.name))
    return found


def _set_on_linux(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))
