"""Compiling functions of pytrees, as `equinox.filter_jit` does, but through the cache.

`jit` finds a trace by the function's identity. So it misses a change in a global that the function
reads, and it keeps a program for every closure that it has seen. These do neither.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from randjax.cache.drafts import Draft, Trace, draft
from randjax.cache.forms import Form, on_arrays, specs_from, specs_of, take_apart
from randjax.cache.keys import source_key
from randjax.cache.memory import is_plain_call, memory, remembered
from randjax.cache.programs import fetch, fetch_by_trace
from randjax.checks.fields import is_traced
from randjax.compiler.devices import on_cpu
from randjax.compiler.options import quick_options

T = TypeVar("T")

# Under these, a program that is compiled ahead of its call would not behave as `jit` does.
_SETTINGS_FOR_JIT = "jax_debug_infs", "jax_debug_nans", "jax_default_device", "jax_disable_jit"


def cached(fn: Callable[..., T]) -> Callable[..., T]:
    """For a function that runs once or twice a run. It is compiled quickly, for the CPU.

    Its arguments are concrete.
    """

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> T:
        form, arrays = take_apart((args, kwargs))
        with on_cpu() as device:
            return _run(fn, form, [_moved(array, device) for array in arrays], quickly=True)

    return call


def cached_jit(fn: Callable[..., T]) -> Callable[..., T]:
    """For any function, on any device and under any transformation."""

    @functools.wraps(fn)
    def call(*args: Any, **kwargs: Any) -> T:
        if jax.config.values["jax_disable_jit"]:
            return fn(*args, **kwargs)
        form, arrays = take_apart((args, kwargs))
        if is_on_plain_cpu(arrays):
            return _run(fn, form, arrays, quickly=False)
        if is_staged():  # The enclosing program is the one that gets compiled.
            return _jit(fn, form)(*arrays)
        return remembered(_find_jit, fn, form, tuple(map(jax.typeof, arrays)))(*arrays)

    return call


class TracedFunction(eqx.Module):
    """The user's function as it is now, from arrays to arrays.

    A program that holds it is found by this trace, without being traced itself. The arrays that
    the function closes over are leaves, so new values in them compile nothing.
    """

    constants: list[Any]
    trace: Trace = eqx.field(static=True)

    def __call__(self, *arrays: Any) -> list[Any]:
        return self.trace(*self.constants, *arrays)

    def compile(self, *, quickly: bool) -> Callable[..., list[Any]]:
        """A compiled function that takes concrete arrays, with little overhead in each call."""
        if not is_on_plain_cpu(self.constants):
            return functools.partial(_jit_by_trace(self.trace), *self.constants)
        run = fetch_by_trace(functools.partial(_build_trace, self.trace, quickly)).run
        return functools.partial(run, *jax.device_put(self.constants))


def trace_function(fn: Callable[..., Any], *specs: Any) -> TracedFunction:
    """Trace `fn` afresh. It takes arrays with these specs, and its results are flattened."""
    closed = jax.make_jaxpr(lambda *arrays: fn(*arrays))(*specs)
    constants = list(closed.consts)
    return TracedFunction(constants, Trace(closed.jaxpr, (*specs_of(constants), *specs)))


def is_on_plain_cpu(arrays: list[Any]) -> bool:
    """Whether this is a plain call whose arrays, and JAX's settings, keep to the first CPU."""
    if not is_plain_call():
        return False
    device = jax.local_devices()[0]
    shardings = {array.sharding for array in arrays if isinstance(array, jax.Array)}
    return (
        device.platform == "cpu"
        and jax.sharding.get_abstract_mesh().empty
        and not any(getattr(jax.config, name) for name in _SETTINGS_FOR_JIT)
        and all(map(eqx.is_array, arrays))  # A mutable reference is not one.
        and all(sharding.device_set == {device} for sharding in shardings)
        and not any(isinstance(sharding, jax.sharding.NamedSharding) for sharding in shardings)
    )


def is_staged() -> bool:
    """Whether this is under `jit` or the like, where even moving a constant gives a tracer."""
    return not is_plain_call() and is_traced(jax.device_put(0))


def _run(fn: Callable[..., T], form: Form, arrays: list[Any], *, quickly: bool) -> T:
    program = remembered(_fetch_call, fn, form, tuple(map(jax.typeof, arrays)), quickly)
    return program.facts.fill(program.run(*arrays))


def _fetch_call(fn: Any, form: Form, types: tuple[Any, ...], quickly: bool) -> Any:
    return fetch(_build_call, fn, form, specs_from(types), quickly)


def _build_call(fn: Any, form: Form, specs: tuple[Any, ...], quickly: bool) -> Draft:
    """`fn` as a program from arrays to arrays. Its facts are the form of its result."""
    flat, forms = _noting_form(fn, form)
    return _with_options(draft(flat, *specs), quickly)._replace(facts=forms[0])


def _build_trace(trace: Trace, quickly: bool) -> Draft:
    return _with_options(draft(trace, *trace.specs), quickly)


def _with_options(found: Draft, quickly: bool) -> Draft:
    return found._replace(options=quick_options(found.text)) if quickly else found


def _noting_form(fn: Any, form: Form) -> tuple[Callable[..., list[Any]], list[Form]]:
    """`fn` from arrays to arrays, and a list that gets its result's form when it is traced."""
    forms: list[Form] = []

    def flat(*arrays: Any) -> list[Any]:
        results, static = on_arrays(fn, form)(*arrays)
        forms.append(static.form)
        return results

    return flat, forms


def _find_jit(fn: Any, form: Form, types: tuple[Any, ...]) -> Callable[..., Any]:
    """A jitted function of the arrays, which the bounded memory holds."""
    if (key := source_key((fn, form))) is not None:
        return key.shelf.get_or_make(key.in_memory, lambda: _jit(fn, form))
    if jax.sharding.get_abstract_mesh().manual_axes:  # Specs lose what `shard_map` adds to a type.
        return _jit(fn, form)
    flat, forms = _noting_form(fn, form)
    traced = trace_function(flat, *specs_from(types))
    run = _jit_by_trace(traced.trace)
    return lambda *arrays: forms[0].fill(run(*traced.constants, *arrays))


def _jit_by_trace(trace: Trace) -> Callable[..., list[Any]]:
    return memory().with_user_code.get_or_make(trace, lambda: jax.jit(lambda *a: trace(*a)))


def _jit(fn: Any, form: Form) -> Callable[..., Any]:
    jitted = jax.jit(on_arrays(fn, form))

    def run(*arrays: Any) -> Any:
        results, static = jitted(*arrays)
        return static.form.fill(results)

    return run


def _moved(array: Any, device: Any) -> Any:
    is_elsewhere = isinstance(array, jax.Array) and array.devices() != {device}
    return jax.device_put(array, device) if is_elsewhere else array
