"""Running calls on the user's executor, and collecting them without a loss or a hang."""

import collections
import concurrent.futures
import os
import queue
import types
import uuid
from collections.abc import Callable
from typing import Any

from randjax.objectives import remote

Future = concurrent.futures.Future[Any]

# Dask sends a function by value if it cannot be imported, so its workers need no randjax.
_portable_attempt = types.FunctionType(remote.attempt.__code__, vars(remote))
# An executor does not say which process takes a call, so this many are watched for their draws.
_WATCHED_CALLS = 4


class ExecutorPool:
    """The user's executor, or Dask client, with the interface of a `WorkerPool`."""

    width = None

    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...], executor: Any) -> None:
        self._fn, self._args = fn, args
        self._executor = executor.get_executor() if hasattr(executor, "get_executor") else executor
        self._is_dask = type(self._executor).__module__.startswith("distributed.")
        self._submitted = 0

    def submit(self, catch: bool, x: Any, keywords: dict[str, Any]) -> Future:
        """The outcome of `remote.attempt`."""
        self._submitted += 1
        call: tuple[Any, ...] = (_portable_attempt if self._is_dask else remote.attempt,)
        if not self._is_dask and self._submitted <= _WATCHED_CALLS:
            call = remote.watched_attempt, os.getpid()
        ticket = uuid.uuid4().hex
        return self._executor.submit(*call, ticket, catch, self._fn, x, *self._args, **keywords)

    def close(self) -> None:
        """Leave the executor to its owner."""


def gather(
    count: int,
    submit: Callable[[int], Future],
    receive: Callable[[int, Future], bool],
    width: int | None,
) -> None:
    """Submit rows 0 to `count - 1`, and hand each to `receive` as it finishes.

    If `receive` returns false, the row is the next to be submitted, once more.
    At most `width` rows are submitted and not yet received, so a kill can lose no more.
    After an exception the calls already under way are still received, and then it is raised.
    """
    # Dask never wakes those who `wait` for a cancelled future, but its callbacks do run.
    finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
    rows: dict[Future, int] = {}
    errors: list[Exception] = []
    unsent = collections.deque(range(count))

    def cancel() -> None:
        for future in rows:
            future.cancel()

    def guard(action: Callable[..., None], *arguments: Any) -> None:
        try:
            action(*arguments)
        except Exception as error:
            errors.append(error)
            cancel()

    def submit_more() -> None:
        while unsent and not errors and len(rows) < (width or count):
            future = submit(row := unsent.popleft())
            rows[future] = row
            future.add_done_callback(finished.put)

    def hand_over(future: Future) -> None:
        if not receive(row := rows.pop(future), future):
            unsent.appendleft(row)

    try:
        guard(submit_more)
        while rows:
            guard(hand_over, finished.get())
            guard(submit_more)
    finally:
        cancel()
    if errors:
        raise errors[0]
