"""What runs in a worker. It loads only the standard library, so that workers start quickly."""

import functools
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

_SECONDS_BETWEEN_LOOKS = 0.2
_job = b""


def attempt(
    ticket: str, catch: bool, fn: Callable[..., Any], /, *args: Any, **keywords: Any
) -> tuple[Any, str | None]:
    """Return the objective's value, or with `catch` the traceback of its own exception.

    So whatever else the caller sees is a fault of the transport. The `ticket` makes each call
    unique, since Dask merges equal ones.
    """
    try:
        return fn(*args, **keywords), None
    except Exception:
        if not catch:
            raise
        return None, traceback.format_exc()


def serve(parent: int, job: bytes) -> None:
    """Make this process a worker that takes its children with it and ends with its parent."""
    global _job
    _job = job
    if sys.platform != "win32":
        os.setsid()
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def get_ready() -> int:
    """Load the objective, and return this process's id."""
    _objective()
    return os.getpid()


def call(catch: bool, x: Any, keywords: dict[str, Any]) -> tuple[Any, str | None]:
    """`attempt` the objective that `serve` was given."""
    fn, args, _ = _objective()
    try:
        return attempt("", catch, fn, x, *args, **keywords)
    except Exception as error:
        if _travels(error):
            raise
        raise RuntimeError(f"The objective raised {type(error).__name__}: {error}") from error
    finally:
        for stream in filter(None, (sys.stdout, sys.stderr)):
            stream.flush()  # A worker ends by being killed.


@functools.cache
def _objective() -> tuple[Callable[..., Any], tuple[Any, ...], Any]:
    return pickle.loads(_job)


def _travels(error: Exception) -> bool:
    """Whether it survives pickling. One whose class has arguments of its own often does not."""
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:
        return False
    return True


def _follow(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    os.killpg(0, signal.SIGKILL)
