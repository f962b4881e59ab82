"""Objectives that run as ordinary Python, outside JAX."""

import concurrent.futures
import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any, Literal

from randjax.checks.fields import whole_number


@dataclasses.dataclass(frozen=True)
class BlackBox:
    """An objective that JAX cannot trace: a simulator, a physical rig, another program.

    `fn` is called as `fn(x, *args)` with NumPy values, once for each counted evaluation. It also
    gets `rng=`, a seeded `numpy.random.Generator`, and `evaluation=`, the 1-based index of the
    evaluation, if it has those parameters. The run is in float64 unless `x0` is float32.

    Args:
        fn: The objective.
        batched: `fn` takes several points along a leading axis and returns a value for each.
            It gets one `rng` for the whole call, so its rows share no random numbers.
        executor: A `concurrent.futures` executor, or a Dask client, that evaluates a batch's
            points in parallel.
        on_error: `"raise"` lets an exception out, with the point in a note. `"nan"` counts the
            evaluation as NaN and goes on, with a warning for the first. An outage, in which
            every call fails, stops the run.
        workers: Evaluate in up to this many processes, which the run starts and ends. A call
            that kills its process counts as NaN.
        timeout: Seconds after which a call is killed, and counts as NaN. It implies one worker.
        retries: How often a call that raises, times out or dies is tried again, with the same
            arguments. All its tries count as one evaluation.
    """

    fn: Callable[..., Any]
    batched: bool = False
    executor: concurrent.futures.Executor | None = None
    on_error: Literal["raise", "nan"] = dataclasses.field(default="raise", kw_only=True)
    workers: int | None = dataclasses.field(default=None, kw_only=True)
    timeout: float | None = dataclasses.field(default=None, kw_only=True)
    retries: int = dataclasses.field(default=0, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"BlackBox needs a function, got {self.fn!r}.")
        if self.on_error not in ("raise", "nan"):
            raise ValueError(f"on_error must be 'raise' or 'nan', got {self.on_error!r}.")
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures executor, got {self.executor!r}."
            )
        if self.batched and self.executor is not None:
            raise ValueError("Give batched=True or an executor, not both: a batch is one call.")
        object.__setattr__(self, "retries", whole_number("retries", self.retries, at_least=0))
        if self.timeout is not None:
            if not isinstance(self.timeout, numbers.Real) or not 0 < self.timeout < math.inf:
                raise ValueError(
                    f"timeout must be a number of seconds above 0, got {self.timeout!r}."
                )
            if self.workers is None:
                object.__setattr__(self, "workers", 1)
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number("workers", self.workers, at_least=1))
            if self.batched or self.executor is not None:
                raise ValueError(
                    "workers and timeout make a process pool of their own, with one point a call, "
                    "so leave out batched and executor."
                )
