"""Objectives that run as ordinary Python, outside JAX."""

import concurrent.futures
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from randjax.core.layout import Layout
from randjax.core.objective import describe, takes_keyword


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
        executor: A `concurrent.futures` executor that evaluates a batch's points in parallel.
        on_error: `"raise"` lets an exception out, with the point in a note. `"nan"` counts the
            evaluation as NaN and goes on.
    """

    fn: Callable[..., Any]
    batched: bool = False
    executor: concurrent.futures.Executor | None = None
    on_error: Literal["raise", "nan"] = dataclasses.field(default="raise", kw_only=True)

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


class Caller:
    """Evaluates a `BlackBox` at flat points."""

    def __init__(
        self, box: BlackBox, args: tuple[Any, ...], layout: Layout, seed: Sequence[int]
    ) -> None:
        self._box = box
        self._args = args
        self._unflatten = layout.host_unflattener()
        self._seed = tuple(seed)
        self._takes_rng = takes_keyword(box.fn, "rng", 1 + len(args))
        self._takes_evaluation = takes_keyword(box.fn, "evaluation", 1 + len(args))
        self.noisy = self._takes_rng or self._takes_evaluation
        self.runs_inline = not box.batched and box.executor is None

    def one(self, point: Float[np.ndarray, " d"], evaluation: int, stream: int) -> float:
        """Evaluate one point in this thread. Equal streams get equal generators."""
        try:
            value = self._box.fn(
                self._unflatten(point), *self._args, **self._keywords(evaluation, stream)
            )
        except Exception as error:
            return self._failed(error, point)
        return value if type(value) is float else _as_float(value)

    def masked(
        self,
        points: Float[np.ndarray, "b d"],
        rows: Int[np.ndarray, " n"],
        evaluations: Sequence[int],
        streams: Sequence[int],
    ) -> Float[np.ndarray, " b"]:
        """Evaluate some rows of a batch. The others get NaN."""
        values = np.full(len(points), np.nan)
        if len(rows):
            for position, value in self.many(points[rows], evaluations, streams):
                values[rows[position]] = value
        return values

    def many(
        self,
        points: Float[np.ndarray, "n d"],
        evaluations: Sequence[int],
        streams: Sequence[int],
    ) -> Iterator[tuple[int, float]]:
        """Yield each row's position and value as it finishes."""
        if self._box.batched:
            return enumerate(self._together(points, np.asarray(evaluations), streams[0]))
        if self._box.executor is not None:
            return self._in_parallel(self._box.executor, points, evaluations, streams)
        return enumerate(map(self.one, points, evaluations, streams))

    def _keywords(self, evaluation: int | Int[np.ndarray, " n"], stream: int) -> dict[str, Any]:
        keywords: dict[str, Any] = {}
        if self._takes_rng:
            keywords["rng"] = np.random.default_rng((*self._seed, stream))
        if self._takes_evaluation:
            keywords["evaluation"] = evaluation
        return keywords

    def _failed(self, error: Exception, points: Float[np.ndarray, "*n d"]) -> float:
        # A dead pool says nothing about the point, so it must not be recorded as a NaN.
        if self._box.on_error == "nan" and not isinstance(error, concurrent.futures.BrokenExecutor):
            return math.nan
        with np.printoptions(floatmode="unique"):
            error.add_note(f"randjax was evaluating the objective at {self._unflatten(points)!r}")
        raise error

    def _together(
        self, points: Float[np.ndarray, "n d"], evaluations: Int[np.ndarray, " n"], stream: int
    ) -> list[float]:
        try:
            returned = self._box.fn(
                self._unflatten(points), *self._args, **self._keywords(evaluations, stream)
            )
        except Exception as error:
            return [self._failed(error, points)] * len(points)
        values = np.asarray(returned)
        if values.dtype.kind not in "biuf" or values.shape not in {
            (len(points),),
            (len(points), 1),
        }:
            raise TypeError(
                f"A batched objective must return one real number for each of its {len(points)} "
                f"rows, but returned {describe(returned)}."
            )
        return values.astype(float).ravel().tolist()

    def _in_parallel(
        self,
        executor: concurrent.futures.Executor,
        points: Float[np.ndarray, "n d"],
        evaluations: Sequence[int],
        streams: Sequence[int],
    ) -> Iterator[tuple[int, float]]:
        rows = {
            executor.submit(
                self._box.fn,
                self._unflatten(point),
                *self._args,
                **self._keywords(evaluations[row], streams[row]),
            ): row
            for row, point in enumerate(points)
        }
        first_error: Exception | None = None
        try:
            # After a failure the rows already under way are still collected, so none is lost.
            for future in concurrent.futures.as_completed(rows):
                if future.cancelled():
                    first_error = first_error or concurrent.futures.CancelledError()
                    continue
                try:
                    value = self._result(future, points[rows[future]])
                except Exception as error:
                    first_error = first_error or error
                    _cancel(rows)
                else:
                    yield rows[future], value
        finally:
            _cancel(rows)
        if first_error is not None:
            raise first_error

    def _result(
        self, future: concurrent.futures.Future[Any], point: Float[np.ndarray, " d"]
    ) -> float:
        try:
            value = future.result()
        except Exception as error:
            return self._failed(error, point)
        return _as_float(value)


def _cancel(futures: dict[concurrent.futures.Future[Any], int]) -> None:
    for future in futures:
        future.cancel()


def _as_float(value: Any) -> float:
    if isinstance(value, float | int):
        return float(value)
    if hasattr(value, "__float__") and not hasattr(value, "shape"):  # Decimal, Fraction
        return float(value)
    array = np.asarray(value, dtype=object if isinstance(value, tuple) and value[1:] else None)
    if array.size != 1 or array.dtype.kind not in "biuf":
        raise TypeError(
            f"The objective must return one real number, but returned {describe(value)}."
        )
    return float(array.item())
