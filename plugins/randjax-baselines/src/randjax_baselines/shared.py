"""What the adapters have in common."""

import contextlib
import threading
import warnings
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Point: TypeAlias = Float[np.ndarray, " d"]
Box: TypeAlias = tuple[Point, Point]
Function: TypeAlias = Callable[[Point], float]
Report: TypeAlias = Callable[..., None]

# Raise it when an adapter's settings change.
_REVISION = 1
_global_state = threading.RLock()


def revision(library: str) -> str:
    """A new release of the library may give other runs, so it is a new revision too."""
    return f"{metadata.version(library)}-{_REVISION}"


def starts(x0: Point, box: Box, rng: np.random.Generator) -> Iterator[Point]:
    """The start, and then uniform points in the box, for restarts."""
    yield x0
    while True:
        yield rng.uniform(*box)


@contextlib.contextmanager
def contained(rng: np.random.Generator) -> Iterator[None]:
    """Seed NumPy's global generator and silence warnings, and restore both afterwards.

    Both belong to the whole process, so threads take turns.
    """
    with _global_state, warnings.catch_warnings(action="ignore"):
        before = np.random.get_state()
        np.random.seed(rng.integers(2**32))
        try:
            yield
        finally:
            np.random.set_state(before)
