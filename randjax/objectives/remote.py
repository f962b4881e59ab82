"""What runs in a worker. It loads neither JAX nor NumPy, so that workers start quickly."""

import faulthandler
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

import cloudpickle

from randjax.objectives.generators import Generators

# Looking for generators is slow, so only the first calls are watched. The first may create one,
# and the second may use a normal draw that was left over.
_WATCHED_CALLS = 3

# The objective's value or `None`; why the call failed, if it did; and `Generators.drawn_from`.
Attempt = tuple[Any, str | None, frozenset[bytes]]


class Reply(NamedTuple):
    """A worker's message: that it is ready for a call, or how one went.

    Attributes:
        error: What the run must raise.
        trace: That error's traceback, which pickling would lose.
    """

    attempt: Attempt = (None, None, frozenset())
    error: BaseException | None = None
    trace: str = ""


def attempt(
    ticket: str, catch: bool, fn: Callable[..., Any], /, *args: Any, **keywords: Any
) -> Attempt:
    """Return the objective's value, or with `catch` the traceback of its own exception.

    So whatever else the caller sees is a fault of the transport. The `ticket` makes each call
    unique, since Dask merges equal ones.
    """
    try:
        return fn(*args, **keywords), None, frozenset()
    except Exception:
        if not catch:
            raise
        return None, traceback.format_exc(), frozenset()


def watched_attempt(run: int, /, *args: Any, **keywords: Any) -> Attempt:
    """`attempt` on an executor. Threads of the process `run` share generators, and copy none."""
    generators = None if os.getpid() == run else Generators()
    return _with_draws(attempt(*args, **keywords), generators)


def _with_draws(outcome: Attempt, generators: Generators | None) -> Attempt:
    return outcome if generators is None else (*outcome[:2], generators.drawn_from())


def serve(run: int, lifeline: Connection, calls: Connection, job: bytes) -> NoReturn:
    """Be a worker for the process `run`: load the objective in `job`, and answer `calls`."""
    if sys.platform != "win32":
        from randjax.objectives.guard import fork_worker

        fork_worker(run, lifeline, calls)
        # Whoever else held the connection could answer on it, or hide this process's death.
        os.set_inheritable(calls.fileno(), False)
        os.register_at_fork(after_in_child=calls.close)
    status = 1
    try:
        faulthandler.enable(2)
        _answer(calls, job)
    except SystemExit as stop:
        status = stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    finally:
        os._exit(status)  # An ordinary exit would wait for the objective's threads and children.


def _answer(calls: Connection, job: bytes) -> None:
    """Say "ready" before each call, so that no preparation is on the call's clock."""
    try:
        fn, args, _ = pickle.loads(job)
    except Exception as error:
        calls.send_bytes(_report(error))
        return
    count = 0
    while True:
        generators = Generators() if count < _WATCHED_CALLS else None
        calls.send(Reply())
        message, count = calls.recv_bytes(), count + 1
        try:
            catch, x, keywords = pickle.loads(message)
            outcome = attempt("", catch, fn, x, *args, **keywords)
            message = cloudpickle.dumps(Reply(_with_draws(outcome, generators)))
        except SystemExit:
            raise
        except BaseException as error:
            message = _report(error)
        finally:
            for stream in (sys.stdout, sys.stderr):
                if stream is not None and not getattr(stream, "closed", False):
                    stream.flush()  # A worker ends by being killed.
        calls.send_bytes(message)


def _report(error: BaseException) -> bytes:
    """The reply for an exception. One whose class has arguments of its own often cannot be sent."""
    trace = "".join(traceback.format_exception(error))
    try:
        pickle.loads(message := cloudpickle.dumps(Reply(error=error, trace=trace)))
    except Exception:
        named = RuntimeError(f"The objective raised {type(error).__name__}: {error}")
        return pickle.dumps(Reply(error=named, trace=trace))
    return message
