"""Evaluating a `BlackBox` at flat points, with the right keywords and with its failures handled."""

import contextlib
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

# Takes a row of the request and its value, which is `None` if the call raised, hung or died.
Record = Callable[[int, float | None], None]
_FAILED = object()


class Caller:
    """Evaluates a `BlackBox`. `seed` is the root of its fresh generators.

    Attributes:
        noisy: The objective asks for a generator or for the evaluation's index.
        stream_seed: The root of the generators that rows share across batches.
        failures: The calls that counted as NaN because they raised, hung or died.
        last_failure: Why the latest of them failed.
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
        self.last_failure = ""
        self._drawn_from: set[bytes] = set()
        self._has_repeated_draws = False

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
        found: dict[int, float | None] = {}
        if len(request.points):
            with self.running():
                self.evaluate(request, found.__setitem__)
        return np.array([found[row] for row in sorted(found)], float)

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

    def _inline(self, request: Request, row: int) -> float | None:
        value = self._call(request.points[row], lambda: self._keywords(request, row))
        return None if value is _FAILED else value if type(value) is float else as_float(value)

    def _call(self, points: Float[np.ndarray, "*n d"], keywords: Callable[[], Any]) -> Any:
        """What the objective returns here, or `_FAILED`. Each try gets arguments of its own."""
        for tries_left in range(self._box.retries, -1, -1):
            try:
                return self._box.fn(self._unflatten(points), *self._args, **keywords())
            except Exception as error:
                if tries_left:
                    continue
                if not self._catches:
                    error.add_note(self._whereabouts(points))
                    raise
                self._note_failure(traceback.format_exc(), points)
        return _FAILED

    def _rows_by_stream(self, request: Request) -> list[list[int]]:
        """A batched call gets one generator, so each shared stream needs a call of its own."""
        calls: dict[int, list[int]] = {}
        streams = request.streams if self._takes_rng else None
        for row in range(len(request.points)):
            calls.setdefault(-1 if streams is None else max(streams[row], -1), []).append(row)
        return list(calls.values())

    def _together(self, request: Request) -> Sequence[float | None]:
        def keywords() -> dict[str, Any]:
            numbers = {"evaluation": np.array(request.evaluations)}
            return self._keywords(request, 0) | (numbers if self._takes_evaluation else {})

        count, returned = len(request.points), self._call(request.points, keywords)
        if returned is _FAILED:
            return [None] * count
        values = real_array(returned)
        if values is None or values.shape not in {(count,), (count, 1)}:
            raise TypeError(
                f"A batched objective must return one real number for each of its {count} "
                f"rows, but returned {describe(returned)}."
            )
        return values.ravel().tolist()

    def _in_parallel(self, request: Request, record: Record) -> None:
        tries_left = [self._box.retries] * len(request.points)

        def submit(row: int) -> Future:
            x, catches = self._unflatten(request.points[row]), self._catches or tries_left[row] > 0
            return self._pool.submit(catches, x, self._keywords(request, row))

        def receive(row: int, future: Future) -> bool:
            point = request.points[row]
            try:
                value, failure, drawn_from = future.result()
            except Exception as error:
                error.add_note(self._whereabouts(point))
                raise
            if failure is None:
                record(row, as_float(value))
                self._note_draws(drawn_from)
            elif tries_left[row]:
                tries_left[row] -= 1
                return False
            else:
                self._note_failure(failure, point)
                record(row, None)
            return True

        gather(len(request.points), submit, receive, self._pool.width)

    def _note_draws(self, states: frozenset[bytes]) -> None:
        """Warn, once, if two calls drew from generators in the same state."""
        if not (self._has_repeated_draws or self._drawn_from.isdisjoint(states)):
            self._has_repeated_draws = True
            warnings.warn(
                "The objective draws from a generator of its own, and each worker process has a "
                "copy of it. So their calls get the same noise, and the answer may be far off. "
                "Give the objective an `rng` parameter, and draw from that.",
                RuntimeWarning,
                stacklevel=2,
            )
        self._drawn_from |= states

    def _note_failure(self, reason: str, points: Float[np.ndarray, "*n d"]) -> None:
        self.failures += 1
        self.last_failure = reason.rstrip()
        if self.failures == 1:
            warnings.warn(
                f"The objective failed at {self._spell(points)}. This and any later failure "
                f"count as NaN.\n{self.last_failure}",
                RuntimeWarning,
                stacklevel=2,
            )

    def _whereabouts(self, points: Float[np.ndarray, "*n d"]) -> str:
        return f"randjax was evaluating the objective at {self._spell(points)}"

    def _spell(self, points: Float[np.ndarray, "*n d"]) -> str:
        with np.printoptions(floatmode="unique"):
            return repr(self._unflatten(points))
