"""Keeping the threads of the linear algebra libraries out of the way of XLA's own."""

import contextlib
import functools
import re
import threading
from collections.abc import Iterator

import threadpoolctl

# The limit is the whole process's, so runs on several threads take turns with it.
_turn = threading.RLock()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """For small factorisations.

    OpenBLAS wakes its threads even for a matrix of a thousand elements. They then spin on the
    cores that XLA needs, and a step takes half as long again.
    """
    with _turn, _libraries().limit(limits=1):
        yield


def has_batched_lapack(text: str) -> bool:
    """Whether a lowered program calls LAPACK on a stack of matrices, and so must run alone.

    Such a call blocks one of XLA's threads until the others have helped it. Several at once can
    occupy all the threads, and deadlock.
    """
    return re.search(r"@lapack_.* : \(tensor<(\d+x){3}", text) is not None


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    """Those that are loaded. JAX's is among them once a program that calls it has been fetched."""
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
