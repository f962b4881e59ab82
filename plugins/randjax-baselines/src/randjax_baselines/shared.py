"""What the adapters have in common."""

import contextlib
import itertools
import math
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


def restart(
    run: Callable[[Function, Point], object],
    fn: Function,
    x0: Point,
    bounds: Box,
    rng: np.random.Generator,
    report: Report,
) -> None:
    """Call `run(fn, start)` again and again, until `fn` ends the loop.

    Later starts are uniform within the bounds, or if those are open, the lowest point so far.
    """
    lowest, lowest_value, calls = x0, math.inf, 0

    def watched(x: Point) -> float:
        nonlocal lowest, lowest_value, calls
        calls += 1
        if (value := fn(x)) < lowest_value:
            lowest, lowest_value = np.clip(x, *bounds), value
        return value

    with contained(rng):
        start = x0
        for restarts in itertools.count():
            report(restarts=restarts)
            calls = 0
            try:
                run(watched, start.copy())
            except (ArithmeticError, AssertionError, ValueError):
                # A numerical breakdown only ends this run. Before any call, it is a bad setting.
                if not calls:
                    raise
            if not calls:
                return
            start = rng.uniform(*bounds) if np.isfinite(bounds).all() else lowest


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
