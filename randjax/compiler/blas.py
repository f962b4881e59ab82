"""Small factorisations on one thread.

OpenBLAS wakes its threads even for a matrix of a thousand elements. They then spin on the cores
that XLA needs, and a step takes half as long again.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import threadpoolctl

# The limit is the whole process's, so runs on several threads take turns with it.
_turn = threading.RLock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    with _turn, _libraries().limit(limits=1):
        yield


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Those that are loaded. JAX's is among them once a program that calls it has been fetched."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
