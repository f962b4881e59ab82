"""Telling the time that JAX spends compiling from the time that a run takes."""

import threading
import time
from typing import Any, Self

import jax


class Stopwatch:
    """Times a block of host code, in which JAX may compile at any moment."""

    compile_seconds: float
    run_seconds: float

    def __enter__(self) -> Self:
        self._thread = threading.get_ident()
        self._spans: list[tuple[float, float]] = []
        jax.monitoring.register_event_time_span_listener(self._hear)
        self._started = time.perf_counter()
        return self

    def __exit__(self, *exception: object) -> None:
        elapsed = time.perf_counter() - self._started
        jax.monitoring.unregister_event_time_span_listener(self._hear)
        self.compile_seconds = covered = 0.0
        for start, end in sorted(self._spans):  # They nest, as traced functions do.
            self.compile_seconds += max(end - max(start, covered), 0)
            covered = max(covered, end)
        self.run_seconds = max(elapsed - self.compile_seconds, 0)

    def _hear(self, event: str, start_time: float, end_time: float, **details: Any) -> None:
        if "/compile/" in event and threading.get_ident() == self._thread:
            self._spans.append((start_time, end_time))
