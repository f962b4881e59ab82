"""Evaluating a `BlackBox` at flat points, with the right keywords and with its failures handled."""

import contextlib
import math
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from randjax.objectives.black_box import BlackBox
from randjax.objectives.executors import ExecutorPool, Future, gather
from randjax.objectives.objective import describe, takes_keyword
from randjax.objectives.request import Request
from randjax.objectives.values import as_float, real_array
from randjax.variables.layout import Layout

# Takes a row of the request and its value.
Record = Callable[[int, float], None]


class Caller:
    """Evaluates a `BlackBox`. `seed` is the root of its fresh generators.

    Attributes:
        noisy: The objective asks for a generator or for the evaluation's index.
        stream_seed: The root of the generators that rows share across batches.
        failures: The calls that counted as NaN because they raised, hung or died.
        has_worked: Some call has returned.
    """

    def __init__(
        self, box: BlackBox, args: tuple[Any, ...], layout: Layout, seed: Sequence[int]
    ) -> None:
        self._box = box
        self._args = args
        self._unflatten = layout.host_unflattener()
        self._origin = np.zeros(layout.dim, layout.dtype)
        self._seed = tuple(seed)
        self._takes_rng, self._takes_fresh_rng, self._takes_evaluation = (
            takes_keyword(box.fn, name, 1 + len(args))
            for name in ("rng", "fresh_rng", "evaluation")
        )
        self._catches = box.on_error == "nan"
        self._pool: Any = None
        self.noisy = self._takes_rng or self._takes_evaluation
        self.stream_seed: Sequence[int] = ()
        self.failures = 0
        self.has_worked = False

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Keep the worker processes, if there are any, from one request to the next."""
        box = self._box
        if box.executor is not None:
            self._pool = ExecutorPool(box.fn, self._args, box.executor)
        elif box.workers is not None:
            from randjax.objectives.workers import WorkerPool

            sample = self._unflatten(self._origin), np.random.default_rng(0)
            self._pool = WorkerPool(box.fn, self._args, sample, box.workers, box.timeout)
        try:
            yield
        finally:
            pool, self._pool = self._pool, None
            if pool is not None:
                pool.close()

    def values(self, request: Request) -> Float[np.ndarray, " n"]:
        """Evaluate one request by itself."""
        values = np.full(len(request.points), np.nan)
        if len(values):
            with self.running():
                self.evaluate(request, values.__setitem__)
        return values

    def evaluate(self, request: Request, record: Record) -> None:
        """Call the objective, while `running`, and `record` each row as it finishes."""
        if self._box.batched:
            for rows in self._rows_by_stream(request):
                for row, value in zip(rows, self._together(request.take(rows)), strict=True):
                    record(row, value)
        elif self._pool is not None:
            self._in_parallel(request, record)
        else:
            for row in range(len(request.evaluations)):
                record(row, self._inline(request, row))

    def _keywords(self, request: Request, row: int) -> dict[str, Any]:
        keywords: dict[str, Any] = {}
        if self._takes_rng:
            keywords["rng"] = np.random.default_rng((*self._seed, request.groups[row]))
            if request.streams is not None and request.streams[row] >= 0:
                if self._takes_fresh_rng:
                    keywords["fresh_rng"] = keywords["rng"]
                # No evaluation has the index 0, so no fresh generator has this seed.
                shared = (*self.stream_seed, 0, request.streams[row] + 1)
                keywords["rng"] = np.random.default_rng(shared)
        if self._takes_evaluation:
            keywords["evaluation"] = request.evaluations[row]
        return keywords

    def _inline(self, request: Request, row: int) -> float:
        point = request.points[row]
        try:
            value = self._box.fn(
                self._unflatten(point), *self._args, **self._keywords(request, row)
            )
        except Exception as error:
            return self._raised(error, point)
        self.has_worked = True
        return value if type(value) is float else as_float(value)

    def _rows_by_stream(self, request: Request) -> list[list[int]]:
        """A batched call gets one generator, so each shared stream needs a call of its own."""
        calls: dict[int, list[int]] = {}
        streams = request.streams if self._takes_rng else None
        for row in range(len(request.points)):
            calls.setdefault(-1 if streams is None else max(streams[row], -1), []).append(row)
        return list(calls.values())

    def _together(self, request: Request) -> list[float]:
        count, keywords = len(request.points), self._keywords(request, 0)
        if self._takes_evaluation:
            keywords["evaluation"] = np.asarray(request.evaluations)
        try:
            returned = self._box.fn(self._unflatten(request.points), *self._args, **keywords)
        except Exception as error:
            return [self._raised(error, request.points)] * count
        self.has_worked = True
        values = real_array(returned)
        if values is None or values.shape not in {(count,), (count, 1)}:
            raise TypeError(
                f"A batched objective must return one real number for each of its {count} "
                f"rows, but returned {describe(returned)}."
            )
        return values.ravel().tolist()

    def _in_parallel(self, request: Request, record: Record) -> None:
        def submit(row: int) -> Future:
            x = self._unflatten(request.points[row])
            return self._pool.submit(self._catches, x, self._keywords(request, row))

        def receive(row: int, future: Future) -> None:
            point = request.points[row]
            try:
                value, failure = future.result()
            except Exception as error:
                error.add_note(f"randjax was evaluating the objective at {self._spell(point)}")
                raise
            self.has_worked |= failure is None
            record(row, as_float(value) if failure is None else self._failed(failure, point))

        gather(len(request.points), submit, receive, self._pool.width)

    def _raised(self, error: Exception, points: Float[np.ndarray, "*n d"]) -> float:
        if self._catches:
            return self._failed("".join(traceback.format_exception(error)), points)
        error.add_note(f"randjax was evaluating the objective at {self._spell(points)}")
        raise error

    def _failed(self, reason: str, points: Float[np.ndarray, "*n d"]) -> float:
        self.failures += 1
        if self.failures == 1:
            warnings.warn(
                f"The objective failed at {self._spell(points)}. This and any later failure "
                f"count as NaN.\n{reason.rstrip()}",
                RuntimeWarning,
                stacklevel=2,
            )
        return math.nan

    def _spell(self, points: Float[np.ndarray, "*n d"]) -> str:
        with np.printoptions(floatmode="unique"):
            return repr(self._unflatten(points))
