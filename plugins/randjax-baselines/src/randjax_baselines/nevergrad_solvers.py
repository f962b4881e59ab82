"""Nevergrad's optimisers."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np

import randjax
from randjax_baselines.shared import Box, Function, Point, Report, contained, revision

with contained(np.random.default_rng(0)):  # Importing it draws from the global generator.
    import nevergrad as ng
    from nevergrad.optimization import metamodel

# A recommendation can cost as much as a step, so it is asked for when the count has grown by this.
_GROWTH = 1.02


def ask_and_tell(
    fn: Function,
    x0: Point,
    *,
    bounds: Box,
    scale: Point,
    budget: int,
    rng: np.random.Generator,
    noisy: bool,
    report: Report,
    optimizer: str = "NGOpt",
) -> None:
    """Nevergrad's NGOpt, which picks a method from the dimension, the budget and the noise."""
    with contained(rng), _mended():
        space: Any = ng.p.Array(init=x0).set_mutation(sigma=scale)
        if np.isfinite(bounds).all():  # Otherwise `fn` moves the points onto the bounds.
            space.set_bounds(*bounds)
        space.function.deterministic = not noisy
        space.random_state = np.random.RandomState(rng.integers(2**32))
        chosen = ng.optimizers.registry[optimizer](space, budget=budget)
        reported = 0
        for count in range(1, budget + 1):
            candidate = chosen.ask()
            chosen.tell(candidate, fn(candidate.value))
            # Without noise, the lowest point seen is at least as good as its recommendation.
            if noisy and (count >= _GROWTH * reported or count == budget):
                report(chosen.recommend().value)
                reported = count


@contextlib.contextmanager
def _mended() -> Iterator[None]:
    """Work around two faults of Nevergrad 1.0.12.

    Its surrogate calls `float` on a vector of one, which NumPy no longer allows. And it runs
    SciPy in threads that only the garbage collector stops, so they can keep Python from exiting.
    """
    before = set(threading.enumerate())
    try:
        with mock.patch.object(metamodel, "float", lambda x: np.asarray(x).item(), create=True):
            yield
    finally:
        for thread in set(threading.enumerate()) - before:
            if type(thread).__module__.startswith("nevergrad") and hasattr(thread, "stop"):
                thread.stop()


ngopt = randjax.Solver(ask_and_tell, revision=revision("nevergrad"))
