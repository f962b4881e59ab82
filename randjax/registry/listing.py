"""Describing what is installed, out of reach of a plugin that exits or hangs."""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import json
import numbers
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import IO, Any

from randjax.registry.entry_points import cannot_load, find_claims, find_conflict, module_of
from randjax.registry.kinds import KINDS
from randjax.registry.names import build, lookup, origin_of, registered


@dataclasses.dataclass(frozen=True)
class Description:
    """One row of `randjax list`.

    Attributes:
        origin: The distribution and its version, or "register()".
        traits: A method's true traits, a problem's kind and dimensions, a suite's size, or else
            the options and their defaults.
        summary: The first line of its docstring.
        error: Why it cannot be used, if it cannot.
    """

    name: str
    origin: str
    traits: tuple[str, ...] = ()
    summary: str = ""
    error: str | None = None


def describe(kind: str = "method", *, timeout: float = 30.0) -> list[Description]:
    """Describe every part of one kind, sorted by name, with a row for each claim to a name.

    Plugins are imported in a child process, so one that raises, exits or hangs harms nothing:
    its rows hold the error. `timeout` is the seconds that each import may take.
    """
    if not timeout > 0:
        raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}.")
    find_claims.cache_clear()
    rows, pending = [], []
    for name, claims in find_claims(kind).items():
        for claim in claims:
            if conflict := find_conflict(kind, claim, claims):
                rows.append(Description(name, claim.origin, error=conflict))
            elif name not in registered[kind]:
                pending.append(claim)
    rows += [_describe(kind, name) for name in registered[kind]]
    while pending:
        try:
            for row in _describe_in_child(kind, [claim.entry.name for claim in pending], timeout):
                rows.append(row)
                del pending[0]
        except ChildProcessError as error:
            # The module's other entries would only cost the same wait again.
            module = module_of(pending[0])
            for claim in [claim for claim in pending if module_of(claim) == module]:
                message = cannot_load(kind, claim, str(error))
                rows.append(Description(claim.entry.name, claim.origin, error=message))
                pending.remove(claim)
    return sorted(rows, key=lambda row: (row.name, row.error is not None, row.origin))


def _describe(kind: str, name: str) -> Description:
    origin = origin_of(kind, name)
    try:
        entry = lookup(kind, name)
        traits = _traits(kind, name, entry)
    except Exception as error:
        return Description(name, origin, error=" ".join(str(error).split()) or repr(error))
    # A wrapped function says more about itself than its wrapper's class does.
    documented = entry.func if isinstance(entry, functools.partial) else entry
    if kind == "problem" and entry.fn is not None and "__doc__" not in vars(entry):
        documented = getattr(entry.fn, "fn", entry.fn)
    summary = (documented.__doc__ or "").strip().partition("\n")[0]
    return Description(name, origin, traits, summary)


def _traits(kind: str, name: str, entry: Any) -> tuple[str, ...]:
    if kind == "problem":
        return _problem_traits(entry)
    if kind == "suite":
        return (f"{len(entry.problems)} problems",)
    if kind == "solver":
        return _defaults(entry.options)
    try:
        if not KINDS[kind].is_instance(entry):
            inspect.signature(entry).bind()
    except TypeError:
        return ("needs_options",)
    part = build(kind, name)
    if kind == "method":
        return tuple(trait for trait, holds in dataclasses.asdict(part.traits).items() if holds)
    fields = [field.name for field in dataclasses.fields(part) if field.init]
    return _defaults({field: getattr(part, field) for field in fields})


def _defaults(options: dict[str, Any]) -> tuple[str, ...]:
    plain = {k: v for k, v in options.items() if isinstance(v, str | numbers.Number | None)}
    return tuple(f"{k}={str(plain[k]).removesuffix('.0')}" if k in plain else k for k in options)


def _problem_traits(problem: Any) -> tuple[str, ...]:
    dims = () if problem.dims is None else (f"dims={','.join(map(str, problem.dims))}",)
    return ("black_box" if problem.black_box else "compiled", *dims)


_CHILD = """
import json, sys
sys.path[:], kind, names = json.load(sys.stdin)
from randjax.registry import listing
listing._serve(kind, names)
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
