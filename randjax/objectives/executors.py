"""Running calls on the user's executor, and collecting them without a loss or a hang."""

import concurrent.futures
import itertools
import queue
import types
import uuid
from collections.abc import Callable
from typing import Any

from randjax.objectives import remote

Future = concurrent.futures.Future[Any]

# Dask sends a function by value if it cannot be imported, so its workers need no randjax.
_portable_attempt = types.FunctionType(remote.attempt.__code__, vars(remote))


class ExecutorPool:
    """The user's executor, or Dask client, with the interface of a `WorkerPool`."""

    width = None

    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...], executor: Any) -> None:
        self._fn, self._args = fn, args
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._is_dask = type(self._executor).__module__.startswith("distributed.")

    def submit(self, catch: bool, x: Any, keywords: dict[str, Any]) -> Future:
        """The outcome of `remote.attempt`."""
        attempt = _portable_attempt if self._is_dask else remote.attempt
        ticket = uuid.uuid4().hex
        return self._executor.submit(attempt, ticket, catch, self._fn, x, *self._args, **keywords)

    def close(self) -> None:
        """Leave the executor to its owner."""


def gather(
    count: int,
    submit: Callable[[int], Future],
    receive: Callable[[int, Future], None],
    width: int | None,
) -> None:
    """Submit rows 0 to `count - 1`, and hand each to `receive` as it finishes.

    At most `width` rows are submitted and not yet received, so a kill can lose no more.
    After an exception the calls already under way are still received, and then it is raised.
    """
    # Dask never wakes those who `wait` for a cancelled future, but its callbacks do run.
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    rows: dict[Future, int] = {}
    errors: list[Exception] = []
    unsent = iter(range(count))

    def cancel() -> None:
        for future in rows:
            future.cancel()

    def guard(action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            errors.append(error)
            cancel()

    def submit_next(most: int | None) -> None:
        for row in itertools.islice(unsent, 0 if errors else most):
            future = submit(row)
            rows[future] = row
            future.add_done_callback(finished.put)

    try:
        guard(submit_next, width)
        while rows:
            future = finished.get()
            guard(receive, rows.pop(future), future)
            guard(submit_next, 1)
    finally:
        cancel()
    if errors:
        raise errors[0]
