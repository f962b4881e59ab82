"""A program on its way: traced, then compiled or loaded while Python goes on."""

import functools
import re
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from randjax.drivers.switches import is_on


class Draft(NamedTuple):
    """A traced function.

    Attributes:
        compile: Does the rest, on any thread.
        facts: What the tracing found out.
        calls: The routines outside the program that it calls.
    """

    compile: Callable[[], jax.stages.Compiled]
    facts: Any
    calls: frozenset[str]


def lower(fn: Callable[..., Any], *specs: Any) -> jax.stages.Lowered:
    """Lower a function so that the compiled program can be stored.

    One that comes from JAX's own persistent cache is stored without its machine code. A name
    that is new each time keeps it from being found there.
    """

    def program(*arrays: Any) -> Any:
        return fn(*arrays)

    if jax.config.values["jax_compilation_cache_dir"] and is_on("RANDJAX_CACHE"):
        program.__name__ = f"program_{uuid.uuid4().hex}"
    return jax.jit(program).lower(*specs)


def outside_calls(text: str) -> frozenset[str]:
    """The routines that a lowered program calls, given its text."""
    return frozenset(re.findall(r'custom_call @"?([\w.]+)', text))


class Program:
    """A draft's facts at once, and its compiled function when that is first needed.

    Args:
        instead: Makes another draft, should this one fail to compile.
    """

    def __init__(self, draft: Draft, instead: Callable[[], Draft]) -> None:
        self.facts, self.calls, self._instead = draft.facts, draft.calls, instead
        self._compiled: Future[jax.stages.Compiled | None] = Future()
        threading.Thread(target=self._compile, args=[draft], name="randjax-compile").start()

    @functools.cached_property
    def run(self) -> jax.stages.Compiled:
        return self._compiled.result() or self._instead().compile()

    def _compile(self, draft: Draft) -> None:
        try:
            self._compiled.set_result(draft.compile())
        except BaseException:  # An error that lasts comes again, on the caller's thread.
            self._compiled.set_result(None)
