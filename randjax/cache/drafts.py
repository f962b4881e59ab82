"""A traced program, and the key that finds it by what was traced."""

import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from randjax.checks.keys import is_key
from randjax.compiler.options import Options


class TraceKey(NamedTuple):
    """What a traced program computes.

    Attributes:
        digest: Of its code, its arguments' types and its constants.
        callbacks: Its code only numbers the Python functions that it calls, so these tell them
            apart. They mean nothing to another process.
    """

    digest: str
    callbacks: tuple[Hashable, ...]


class Draft(NamedTuple):
    """A program that is traced and lowered, but not compiled.

    Attributes:
        text: The lowered code.
        key: `None` if no key could tell it from another program. It is then never reused.
        facts: What the tracing found out, for the caller. It is stored with the program.
        options: For the compiler.
        fallback: The same computation, to be compiled if the compiler rejects this one.
    """

    lowered: jax.stages.Lowered
    text: str
    key: TraceKey | None
    facts: Any = None
    options: Options | None = None
    fallback: jax.stages.Lowered | None = None

    @property
    def calls(self) -> frozenset[str]:
        """The routines outside the program that it calls."""
        return frozenset(re.findall(r'custom_call @"?([\w.]+)', self.text))


def draft(fn: Callable[..., Any], *specs: Any, platform: str | None = None) -> Draft:
    """Trace `fn` afresh, for arguments of these shapes and dtypes.

    Args:
        platform: Is needed if the specs are on an abstract mesh, which names no devices.
    """

    def program(*arrays: Any) -> Any:
        return fn(*arrays)

    traced = jax.jit(program).trace(*specs)
    lowered = traced.lower(lowering_platforms=None if platform is None else (platform,))
    text = lowered.as_text()
    return Draft(lowered, text, _key(traced, lowered, text))


class Trace:
    """A function's jaxpr, with the arrays that it closes over as its first arguments.

    Two traces are equal if they compute the same.
    """

    def __init__(self, jaxpr: Any, specs: tuple[Any, ...]) -> None:
        self.jaxpr, self.specs = jaxpr, specs

    def __call__(self, *arrays: Any) -> list[Any]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, arrays[:count], *arrays[count:])

    @functools.cached_property
    def key(self) -> TraceKey | None:
        try:
            with jax.core.eval_context():
                return draft(self, *self.specs, platform=jax.default_backend()).key
        except Exception:  # It can be lowered only in its context, as a `psum` under `vmap` can.
            return None

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Trace) and None is not self.key == other.key)

    def __hash__(self) -> int:
        return hash(self.key)


def _key(traced: Any, lowered: Any, text: str) -> TraceKey | None:
    """A digest of the lowered text, and of the three things that the text leaves out."""
    jaxprs = list(_nested(traced.jaxpr, set()))
    signature = lowered.in_tree, lowered.out_tree, traced.jaxpr.in_avals, traced.jaxpr.out_avals
    hashed = hashlib.sha256(f"{text}{signature}{[*map(_wiring, jaxprs)]}".encode())
    callbacks = _callbacks(jaxprs) if re.search(r"custom_call @\S*callback", text) else ()
    try:
        for value in (value for jaxpr in jaxprs for value in _constants(jaxpr)):
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
            hashed.update(array.tobytes())
        hash(callbacks)
    except Exception:
        return None
    return TraceKey(hashed.hexdigest(), callbacks)


def _wiring(closed: Any) -> list[int]:
    """Which value goes where. The text drops unused arguments, and does not say which they were."""
    jaxpr = _opened(closed)
    results = [atom for equation in jaxpr.eqns for atom in equation.outvars]
    numbers = {id(atom): i for i, atom in enumerate([*jaxpr.invars, *results])}
    return [numbers.get(id(atom), -1) for atom in _operands(jaxpr)]


def _constants(closed: Any) -> list[Any]:
    """JAX 0.12 keeps large constants out of the text, and passes them to the program unseen."""
    literals = [atom for atom in _operands(_opened(closed)) if hasattr(atom, "val")]
    return [*getattr(closed, "consts", ()), *(atom.val for atom in literals if atom.aval.shape)]


def _callbacks(jaxprs: list[Any]) -> tuple[Hashable, ...]:
    """Any operation may be the one that calls Python, so these are the parameters of all."""
    equations = (equation for jaxpr in jaxprs for equation in _opened(jaxpr).eqns)
    return tuple((e.primitive, *e.params.items()) for e in equations if not any(_inner(e)))


def _operands(jaxpr: Any) -> list[Any]:
    return [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]


def _nested(jaxpr: Any, seen: set[int]) -> Iterator[Any]:
    """A jaxpr and all those within it, once each."""
    if id(jaxpr) not in seen:
        seen.add(id(jaxpr))
        yield jaxpr
        for equation in _opened(jaxpr).eqns:
            for inner in _inner(equation):
                yield from _nested(inner, seen)


def _inner(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        items = value if isinstance(value, tuple) else (value,)
        yield from (item for item in items if hasattr(item, "eqns"))


def _opened(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)


def surroundings() -> Any:
    """What decides the machine code, besides the program."""
    settings = sorted(jax.config.values.items())
    return _machine(), os.environ.get("XLA_FLAGS"), settings, jax.device_count()


@functools.cache
def _machine() -> Any:
    return _processor(), sys.version, jax.__version__, jaxlib.__version__


def _processor() -> Any:
    try:
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
    except OSError:  # Its features are unknown, so the programs belong to this computer.
        return platform.uname()
    telling = "model", "cpu family", "flags", "Features", "CPU ", "isa"
    return platform.machine(), [line for line in first.splitlines() if line.startswith(telling)]
