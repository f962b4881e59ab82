"""Refusing to run in a process where JAX would deadlock."""

import contextlib
import functools
import os
import threading
from pathlib import Path

import jax

# Linux sets this flag in a process that was forked and has not loaded a program since.
_FORKED_WITHOUT_EXEC = 0x40


def check_not_forked() -> None:
    """Raise if this process was forked from one that had already used JAX."""
    if _has_lost_threads(os.getpid()):
        raise RuntimeError(
            "This process was forked from one that had used JAX, and JAX deadlocks after a fork. "
            "Start it by spawning, as concurrent.futures.ProcessPoolExecutor(mp_context="
            'multiprocessing.get_context("spawn")) does.'
        )


@functools.cache
def _has_lost_threads(pid: int) -> bool:
    """JAX starts threads with names of their own, once, and a fork copies none of them.

    A hook on forks would miss those made before randjax was imported. So this asks Linux, the
    only system where Python forks by default.
    """
    process = Path("/proc/self")
    with contextlib.suppress(OSError):
        name, fields = _read_status(process)
        if int(fields[6]) & _FORKED_WITHOUT_EXEC:
            jax.devices()
            in_python = {str(thread.native_id) for thread in threading.enumerate()}
            native = [it for it in (process / "task").iterdir() if it.name not in in_python]
            # A thread that is not asleep may be too new to have named itself.
            return all(own == name and rest[0] == b"S" for own, rest in map(_read_status, native))
    return False


def _read_status(task: Path) -> tuple[bytes, list[bytes]]:
    """A thread's name, and the fields of its `stat` file from its state on."""
    head, _, tail = (task / "stat").read_bytes().rpartition(b")")
    return head.partition(b"(")[2], tail.split()
