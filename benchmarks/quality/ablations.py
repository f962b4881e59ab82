"""`auto` with one part taken out, by a constant that keeps the part from ever acting."""

import contextlib
import os
from collections.abc import Iterator
from unittest import mock

import jax

_PARTS = {
    "auto/no_scale_search": ("shared.scale_search._MOST_DECADES", 0),
    "auto/no_model": ("auto.method.MAX_WHOLE_DIM", 0),
    "auto/no_model_restarts": ("auto.schedule._LONG_RUN", 0),
    "auto/no_advice": ("auto.curvature._MAX_UNEXPLAINED", 0.0),
    "auto/no_trend": ("auto.trend._MAX_DIM", 0),
    "auto/no_sharing": ("trust_region.noise._SHARED_BELOW", 0.0),
    "auto/no_elite": ("auto.elite._SETTLED", float("inf")),
}


@contextlib.contextmanager
def method_of(solver: str) -> Iterator[str]:
    """The name of the method to run for a solver, with its part out while the context lasts."""
    if solver not in _PARTS:
        yield solver
        return
    constant, value = _PARTS[solver]
    jax.clear_caches()
    with (
        mock.patch(f"randjax.algorithms.{constant}", value),
        mock.patch.dict(os.environ, RANDJAX_CACHE="0"),
    ):
        yield "auto"
    jax.clear_caches()
