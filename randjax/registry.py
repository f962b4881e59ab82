"""Methods and problems by name, found through entry points and loaded on first use."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import json
import os
import queue
import re
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator
from importlib import metadata
from typing import IO, TYPE_CHECKING, Any

from randjax.core.names import unknown_name

if TYPE_CHECKING:
    from randjax.core.algorithm import Algorithm

__all__ = [
    "INTERFACE_VERSION",
    "Description",
    "PluginError",
    "available",
    "describe",
    "lookup",
    "make",
    "register",
]

INTERFACE_VERSION = 1
"""The newest plugin interface that this randjax speaks. A plugin sets `RANDJAX_INTERFACE`."""

_GROUPS = {"method": "randjax.algorithms", "problem": "randjax.problems"}
_EXPECTED = {
    "method": "an Algorithm, its class, or a function that makes one",
    "problem": "a Problem object",
}
_registered: dict[str, dict[str, Any]] = {kind: {} for kind in _GROUPS}


class PluginError(ImportError):
    """An installed method or problem cannot be used. The message names its distribution."""


@dataclasses.dataclass(frozen=True)
class Description:
    """One row of `randjax list`.

    Attributes:
        origin: The distribution and its version, or "register()".
        traits: The names of a method's true traits, or a problem's kind and dimensions.
        summary: The first line of its docstring.
        error: Why it cannot be used, if it cannot.
    """

    name: str
    origin: str
    traits: tuple[str, ...] = ()
    summary: str = ""
    error: str | None = None


@dataclasses.dataclass(frozen=True)
class _Claim:
    """One distribution's entry point for a name."""

    entry: metadata.EntryPoint
    origin: str
    built_in: bool


def available(kind: str = "method") -> list[str]:
    """The names of the methods, or of the problems with `kind="problem"`. Imports no plugin."""
    _claims.cache_clear()
    return sorted(_claims(kind).keys() | _registered[kind].keys())


def make(name: str, /, **options: Any) -> "Algorithm":
    """Build the method registered as `name`, with its hyperparameters."""
    from randjax.core.algorithm import Algorithm

    factory = lookup("method", name)
    is_built = isinstance(factory, Algorithm)
    parameters = inspect.signature(type(factory) if is_built else factory).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise TypeError(f"{name}: {unknown_name('option', option, parameters)}")
    if is_built:
        return dataclasses.replace(factory, **options) if options else factory
    try:
        method = factory(**options)
    except Exception as error:
        error.add_note(f"randjax was making the method {name!r} from {_origin('method', name)}.")
        raise
    if not isinstance(method, Algorithm):
        origin = _origin("method", name)
        raise PluginError(f"The method {name!r} from {origin} gave {method!r}, not an Algorithm.")
    return method


def read_method(method: Any) -> "Algorithm":
    """The method that a user gave, by name or as an object."""
    from randjax.core.algorithm import Algorithm

    if isinstance(method, str):
        return make(method)
    if isinstance(method, Algorithm):
        return method
    hint = f" Call it first: {method.__name__}()." if isinstance(method, type) else ""
    if isinstance(method, list | tuple):
        hint = " To run several in turn, write chain(first, second)."
    raise TypeError(f"method must be a registered name or an Algorithm, got {method!r}.{hint}")


def register(name: str, entry: Any = None, *, replace: bool = False) -> Any:
    """Give a method or a problem a name in this process, as in a notebook. Returns `entry`.

    With no `entry` it is a decorator. Registering a name again replaces it, so a cell can rerun.

    Args:
        name: No spaces, commas, colons, brackets or `=`, which the command line gives a meaning.
        entry: An `Algorithm`, its class, a function that makes one, or a `Problem` object.
        replace: Allow a name that an installed plugin has. Built-in names cannot be replaced.
    """
    if not isinstance(name, str):
        raise TypeError(f"The name comes first, as in register('mine', Mine); got {name!r}.")
    if not re.fullmatch(r"[^\s,:=()\[\]]+", name):
        raise ValueError(f"name must be text without spaces or any of ,:=()[]; got {name!r}.")
    if entry is None:
        return functools.partial(register, name, replace=replace)
    kind = _kind_of(entry)
    if kind is None:
        raise TypeError(f"entry must be {', or '.join(_EXPECTED.values())}; got {entry!r}.")
    for claim in _claims(kind).get(name, []):
        if claim.built_in:
            raise ValueError(f"{name!r} is a built-in {kind}. Choose another name.")
        if not replace and name not in _registered[kind]:
            raise ValueError(
                f"{claim.origin} already provides the {kind} {name!r}. Choose another name, or "
                "pass replace=True."
            )
    _registered[kind][name] = entry
    return entry


def lookup(kind: str, name: str) -> Any:
    """Import and return the `"method"` or `"problem"` registered as `name`.

    Raises:
        ValueError: No such name exists.
        PluginError: Its plugin is broken or too new, or two plugins claim the name.
    """
    if not isinstance(name, str):
        raise TypeError(f"The name of a {kind} must be text, got {name!r}.")
    if name not in _claims(kind) and name not in _registered[kind]:
        importlib.invalidate_caches()  # It may have been installed since the last look.
        if name not in (names := available(kind)):
            raise ValueError(unknown_name(kind, name, names))
    if name in _registered[kind]:
        return _registered[kind][name]
    claims = _claims(kind)[name]
    if conflict := _conflict(kind, claims[0], claims):
        raise PluginError(conflict)
    return _load(kind, claims[0])


def describe(kind: str = "method", *, timeout: float = 30.0) -> list[Description]:
    """Describe every method or problem, sorted by name, with a row for each claim to a name.

    Plugins are imported in a child process, so one that raises, exits or hangs harms nothing:
    its rows hold the error. `timeout` is the seconds that each import may take.
    """
    if not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}.")
    _claims.cache_clear()
    rows, pending = [], []
    for name, claims in _claims(kind).items():
        for claim in claims:
            if conflict := _conflict(kind, claim, claims):
                rows.append(Description(name, claim.origin, error=conflict))
            elif name not in _registered[kind]:
                pending.append(claim)
    rows += [_describe(kind, name) for name in _registered[kind]]
    while pending:
        try:
            for row in _describe_in_child(kind, [claim.entry.name for claim in pending], timeout):
                rows.append(row)
                del pending[0]
        except ChildProcessError as error:
            # The module's other entries would only cost the same wait again.
            module = _module(pending[0])
            for claim in [claim for claim in pending if _module(claim) == module]:
                message = _cannot_load(kind, claim, str(error))
                rows.append(Description(claim.entry.name, claim.origin, error=message))
                pending.remove(claim)
    return sorted(rows, key=lambda row: (row.name, row.error is not None, row.origin))


@functools.cache
def _claims(kind: str) -> dict[str, list[_Claim]]:
    """Each name's entry points, the built-in one first."""
    if kind not in _GROUPS:
        raise ValueError(unknown_name("kind", kind, _GROUPS))
    claims: dict[str, list[_Claim]] = {}
    seen = set()
    # `metadata.entry_points` would fail as a whole on one distribution's damaged file.
    for distribution in metadata.distributions():
        try:
            if _GROUPS[kind] not in (distribution.read_text("entry_points.txt") or ""):
                continue
            project = re.sub(r"[-_.]+", "-", distribution.name).lower()
            if project in seen:  # The first on the path is the one that gets imported.
                continue
            seen.add(project)
            origin = f"{distribution.name} {distribution.version}"
            entries = distribution.entry_points.select(group=_GROUPS[kind])
        except Exception as error:
            where = distribution.name or distribution.locate_file("")
            warnings.warn(f"Ignoring the damaged entry points of {where}: {error}", stacklevel=3)
            continue
        for entry in entries:
            rivals = claims.setdefault(entry.name, [])
            rivals.append(_Claim(entry, origin, built_in=project == "randjax"))
            rivals.sort(key=lambda claim: (not claim.built_in, claim.origin))
    return claims


def _conflict(kind: str, claim: _Claim, claims: list[_Claim]) -> str | None:
    name = claim.entry.name
    if claim.built_in or len(claims) == 1:
        return None
    if claims[0].built_in:
        return f"{claim.origin} claims {name!r}, which is a built-in {kind}, and is ignored."
    return (
        f"The {kind} {name!r} is claimed by {' and '.join(rival.origin for rival in claims)}. "
        "Uninstall one, or choose with randjax.register(name, entry, replace=True)."
    )


def _origin(kind: str, name: str) -> str:
    return "register()" if name in _registered[kind] else _claims(kind)[name][0].origin


def _module(claim: _Claim) -> str:
    return claim.entry.value.partition(":")[0].strip()


def _cannot_load(kind: str, claim: _Claim, reason: str) -> str:
    return f"The {kind} {claim.entry.name!r} from {claim.origin} cannot be loaded: {reason}"


def _load(kind: str, claim: _Claim) -> Any:
    try:
        entry = claim.entry.load()
    except (Exception, SystemExit) as error:
        reason = _version_mismatch(claim) or f"{type(error).__name__}: {error}"
        raise PluginError(_cannot_load(kind, claim, reason)) from error
    if mismatch := _version_mismatch(claim):
        raise PluginError(_cannot_load(kind, claim, mismatch))
    if _kind_of(entry) != kind:
        reason = f"{claim.entry.value} is {entry!r}, but must be {_EXPECTED[kind]}."
        raise PluginError(_cannot_load(kind, claim, reason))
    return entry


def _version_mismatch(claim: _Claim) -> str | None:
    """Read `RANDJAX_INTERFACE` from the entry's module, or the nearest package that has it."""
    module, version = _module(claim), None
    while module and version is None:
        version = getattr(sys.modules.get(module), "__dict__", {}).get("RANDJAX_INTERFACE")
        module = module.rpartition(".")[0]
    if version is None:
        return None  # Version 1.
    if type(version) is not int or version < 1:
        return f"its RANDJAX_INTERFACE must be a whole number from 1 up, got {version!r}."
    if version > INTERFACE_VERSION:
        return (
            f"it needs plugin interface version {version}, and this randjax has version "
            f"{INTERFACE_VERSION}. Upgrade randjax, or install an older release of the plugin."
        )
    return None


def _kind_of(entry: Any) -> str | None:
    from randjax.core.algorithm import Algorithm

    if isinstance(entry, type):
        return "method" if issubclass(entry, Algorithm) else None
    # `Problem` lives in a layer that imports this one.
    if all(hasattr(entry, member) for member in ("instance", "dims", "black_box")):
        return "problem"
    return "method" if isinstance(entry, Algorithm) or callable(entry) else None


def _describe(kind: str, name: str) -> Description:
    origin = _origin(kind, name)
    try:
        entry = lookup(kind, name)
        traits = _method_traits(name, entry) if kind == "method" else _problem_traits(entry)
    except Exception as error:
        return Description(name, origin, error=" ".join(str(error).split()) or repr(error))
    # A wrapped function says more about itself than its wrapper's class does.
    documented = entry.func if isinstance(entry, functools.partial) else entry
    if kind == "problem" and entry.fn is not None and "__doc__" not in vars(entry):
        documented = getattr(entry.fn, "fn", entry.fn)
    summary = (documented.__doc__ or "").strip().partition("\n")[0]
    return Description(name, origin, traits, summary)


def _method_traits(name: str, entry: Any) -> tuple[str, ...]:
    try:
        if callable(entry):
            inspect.signature(entry).bind()
    except TypeError:
        return ("needs_options",)
    return tuple(trait for trait, holds in dataclasses.asdict(make(name).traits).items() if holds)


def _problem_traits(problem: Any) -> tuple[str, ...]:
    dims = () if problem.dims is None else (f"dims={','.join(map(str, problem.dims))}",)
    return ("black_box" if problem.black_box else "compiled", *dims)


_CHILD = """
import json, sys
sys.path[:], kind, names = json.load(sys.stdin)
from randjax import registry
registry._serve(kind, names)
"""
_READY = "randjax is ready"


def _serve(kind: str, names: list[str]) -> None:
    """In the child: write a line for each name, out of reach of whatever a plugin prints."""
    importlib.import_module("randjax.core.algorithm")  # JAX's import is not a plugin's delay.
    with os.fdopen(os.dup(1), "w", buffering=1) as channel:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        print(f"\n{_READY}", file=channel)
        for name in names:
            print(json.dumps(dataclasses.asdict(_describe(kind, name))), file=channel)


def _describe_in_child(kind: str, names: list[str], timeout: float) -> Iterator[Description]:
    """Yield each name's description, or raise `ChildProcessError` at the one that is fatal."""
    lines: queue.Queue[str | None] = queue.Queue()

    def read(stream: IO[bytes]) -> None:
        with stream:
            for line in stream:
                lines.put(line.decode(errors="replace").strip())
        lines.put(None)

    pipe, quiet = subprocess.PIPE, subprocess.DEVNULL
    command = [sys.executable, "-P", "-c", _CHILD]
    child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=quiet)
    assert child.stdin is not None
    try:
        threading.Thread(target=read, args=(child.stdout,), daemon=True).start()
        with contextlib.suppress(BrokenPipeError), child.stdin:
            child.stdin.write(json.dumps([list(map(str, sys.path)), kind, names]).encode())
        if _READY not in iter(lines.get, None):
            raise RuntimeError(f"{sys.executable} cannot import randjax, so cannot list plugins.")
        for _ in names:
            try:
                line = lines.get(timeout=timeout)
                if line is None:
                    code = child.wait(timeout)
                    raise ChildProcessError(f"importing it ended Python, with status {code}.")
            except (queue.Empty, subprocess.TimeoutExpired):
                raise ChildProcessError(f"importing it took over {timeout:g} seconds.") from None
            fields = json.loads(line)
            yield Description(**fields | {"traits": tuple(fields["traits"])})
    finally:
        child.kill()
        child.wait()
