"""Programs that are compiled once, then found in memory or on disk with no tracing at all."""

import contextlib
import functools
import gc
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

from randjax.compiler.options import compile_quickly
from randjax.drivers.programs.entries import Entry
from randjax.drivers.programs.forms import Form, specs_of, take_apart
from randjax.drivers.programs.program import Draft, Program, lower, outside_calls

T = TypeVar("T")
_MOST_IN_MEMORY = 256


def kept(fn: Callable[..., T]) -> Callable[..., T]:
    """Like `equinox.filter_jit`, for a function that runs once or twice a run, on the CPU.

    Its arguments are concrete, and its results depend on nothing but them and its code.
    """

    @functools.wraps(fn)
    def call(*arguments: Any) -> T:
        form, arrays = take_apart(arguments)
        with on_cpu() as device:
            program = fetch(build_call, compile_quickly, fn, form, specs_of(arrays))
            return program.facts.fill(program.run(*(_moved(array, device) for array in arrays)))

    return call


def build_call(
    compile_: Callable[[jax.stages.Lowered], jax.stages.Compiled],
    fn: Callable[..., Any],
    form: Form,
    specs: tuple[Any, ...],
) -> Draft:
    """`fn` as a program from arrays to arrays. Its facts are the form of its result."""
    forms = []

    def on_arrays(*arrays: Any) -> list[Any]:
        result_form, results = take_apart(fn(*form.fill(arrays)))
        forms.append(result_form)
        return results

    lowered = lower(on_arrays, *specs)
    return Draft(lambda: compile_(lowered), forms[0], outside_calls(lowered.as_text()))


@contextlib.contextmanager
def on_cpu() -> Any:
    """Compute on the CPU, which has float64 and no delay, unless JAX was told to leave it out."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
    with jax.default_device(device):
        yield device


def _moved(array: Any, device: Any) -> Any:
    is_elsewhere = isinstance(array, jax.Array) and array.devices() != {device}
    return jax.device_put(array, device) if is_elsewhere else array


def fetch(build: Callable[..., Draft], *settings: Hashable) -> Program:
    """`build(*settings)`, from memory or from disk if it was built before."""
    return remembered(from_disk, build, *settings)


def remembered(make: Callable[..., T], *settings: Hashable) -> T:
    """`make(*settings)`, remembered for as long as `jax.jit` would remember a trace."""
    return _memory.eval_shape().recall(make, *settings)


@jax.tree_util.register_static
class _Memory:
    def __init__(self) -> None:
        self.recall = functools.lru_cache(_MOST_IN_MEMORY)(lambda make, *settings: make(*settings))


@jax.jit
def _memory() -> _Memory:
    """Held by JAX's own cache, so each JAX setting has its own and `clear_caches` empties it."""
    return _Memory()


def from_disk(build: Callable[..., Draft], *settings: Hashable) -> Program:
    """`build(*settings)` for the CPU, from disk if some process has built it before."""
    with on_cpu() as device:
        entry, wide = Entry((build, settings), device), jax.enable_x64.value

    def afresh() -> Draft:
        with on_cpu(), jax.enable_x64(wide), _without_collections():
            return entry.saving(functools.partial(build, *settings))

    program = Program(entry.load() or afresh(), afresh)
    if program.calls_lapack:
        _link_lapack()
    return program


@contextlib.contextmanager
def _without_collections() -> Iterator[None]:
    """A trace makes so many lasting objects that looking for garbage takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Without that, a loaded call crashes."""
    factorise = functools.partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    with on_cpu():
        jax.jit(factorise).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
