"""Finding a program in memory or on disk, or else compiling it while Python goes on."""

import contextlib
import functools
import gc
import hashlib
import re
from collections.abc import Callable, Hashable
from typing import Any

import jax

from randjax.cache import entries
from randjax.cache.drafts import Draft, surroundings
from randjax.cache.keys import SourceKey, source_key
from randjax.cache.memory import memory, remembered
from randjax.compiler import serializing
from randjax.compiler.background import Compilation, noting_interrupts
from randjax.compiler.devices import on_cpu
from randjax.compiler.options import compile_with

# Any other call out of a program may be to an address that only this process has.
_PORTABLE_CALLS = re.compile(r"lapack_|mhlo\.|Sharding|xla\.sdy")


class CachedProgram:
    """A program's facts at once, and its compiled function when that is first needed.

    Args:
        compilation: It compiles or loads the program.
        instead: Does the same on the caller's thread, should the compilation fail.
    """

    def __init__(
        self,
        compilation: Compilation,
        facts: Any,
        calls: frozenset[str],
        instead: Callable[[], Any],
    ) -> None:
        self.facts, self._compilation, self._instead = facts, compilation, instead
        self.calls_lapack = any(call.startswith("lapack_") for call in calls)

    @property
    def is_ready(self) -> bool:
        return self._compilation.is_done

    @property
    def seconds(self) -> float:
        """What compiling or loading took, once that is over."""
        return self._compilation.seconds

    @functools.cached_property
    def run(self) -> jax.stages.Compiled:
        return self._compilation.result(self._instead)


def fetch(
    build: Callable[..., Draft], *settings: Hashable, devices: tuple[Any, ...] = ()
) -> CachedProgram:
    """The program that `build(*settings)` drafts. It is traced at most once in a plain call.

    Args:
        build: A function of randjax, which depends on nothing but its arguments.
        devices: Those that the program is for, if not the CPU. It is then not kept on disk.
    """
    return remembered(_find, build, settings, devices)


def fetch_by_trace(build: Callable[[], Draft]) -> CachedProgram:
    """The program that `build()` drafts now, for the CPU."""
    with on_cpu() as device, noting_interrupts():
        return _Finder(build, (), device, None).by_tracing()


def _find(build: Any, settings: tuple[Any, ...], devices: tuple[Any, ...]) -> CachedProgram:
    with contextlib.nullcontext() if devices else on_cpu() as device, noting_interrupts():
        key = None if devices else source_key((build, settings))
        finder = _Finder(functools.partial(build, *settings), devices, device, key)
        if key is None:
            return finder.by_tracing()
        return key.shelf.get_or_make(
            key.in_memory, lambda: finder.by_shortcut() or finder.by_tracing()
        )


class _Finder:
    """The ways to one program. `device` is the CPU, or `None` if the program is for `devices`."""

    def __init__(
        self, build: Callable[[], Draft], devices: Any, device: Any, key: SourceKey | None
    ) -> None:
        self._build, self._devices, self._device, self._key = build, devices, device, key
        self._uses_disk = device is not None and device.platform == "cpu" and entries.can_store()
        self._x64 = jax.enable_x64.value

    def by_shortcut(self) -> CachedProgram | None:
        shortcut = entries.load_shortcut(self._key) if self._key and self._uses_disk else None
        if shortcut is None or not entries.has_code(shortcut.name):
            return None
        name, facts, calls = shortcut
        if any(call.startswith("lapack_") for call in calls):
            serializing.link_lapack()
        compilation = _shared(
            (name, (), ()), functools.partial(entries.load_code, name, self._device)
        )
        return CachedProgram(compilation, facts, calls, self._compile_again)

    def by_tracing(self) -> CachedProgram:
        draft = self._draft()
        name = self._name_on_disk(draft)

        def load_or_compile() -> jax.stages.Compiled:
            return (name and entries.load_code(name, self._device)) or _compile(draft, name)

        if draft.key is None:
            compilation = Compilation(load_or_compile)
        else:
            identity = _name(draft), draft.key.callbacks, self._devices
            compilation = _shared(identity, load_or_compile)
            if self._key is None:
                memory().with_user_code.get_or_make(identity, lambda: compilation)
        if name and self._key:
            entries.save_shortcut(self._key, entries.Shortcut(name, draft.facts, draft.calls))
        return CachedProgram(compilation, draft.facts, draft.calls, self._compile_again)

    def _compile_again(self) -> jax.stages.Compiled:
        """For stored code that does not load. A compiler's error also reaches the caller here."""
        with on_cpu() if self._device else contextlib.nullcontext(), jax.enable_x64(self._x64):
            draft = self._draft()
            return _compile(draft, self._name_on_disk(draft))

    def _draft(self) -> Draft:
        # A trace makes so many lasting objects that looking for garbage takes a tenth of its time.
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            return self._build()
        finally:
            if was_enabled:
                gc.enable()

    def _name_on_disk(self, draft: Draft) -> str | None:
        is_portable = draft.key is not None and all(map(_PORTABLE_CALLS.match, draft.calls))
        return _name(draft) if self._uses_disk and is_portable else None


def _name(draft: Draft) -> str:
    assert draft.key is not None
    decisive = draft.key.digest, draft.options, surroundings()
    return hashlib.sha256(repr(decisive).encode()).hexdigest()


def _shared(identity: Hashable, work: Callable[[], Any]) -> Compilation:
    """The compilation that has made this machine code or is making it, or else a new one."""
    executables = memory().executables
    compilation = executables.get(identity)
    if compilation is None:
        compilation = executables[identity] = Compilation(work)
    return compilation


def _compile(draft: Draft, name: str | None) -> jax.stages.Compiled:
    def attempt(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
        if name:
            serializing.prepare(lowered)
        return compile_with(lowered, draft.options or {})

    try:
        compiled = attempt(draft.lowered)
    except jax.errors.JaxRuntimeError:
        if draft.fallback is None:
            raise
        compiled = attempt(draft.fallback)
    if name:
        entries.save_code(name, compiled)
    return compiled
