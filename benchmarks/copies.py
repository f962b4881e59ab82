"""Copies of randjax, each run in processes of its own, so that two versions can take turns."""

import contextlib
import dataclasses
import functools
import importlib
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

# Makes a run, and returns its number of evaluations.
Work = Callable[[], float]

_OUTSIDE_INFLUENCES = (
    "JAX_COMPILATION_CACHE",
    "JAX_ENABLE_COMPILATION_CACHE",
    "JAX_PERSISTENT_CACHE",
    "PYTHONDONTWRITEBYTECODE",
    "PYTHONPATH",
    "RANDJAX_",
)
_FEWEST_ROUNDS, _FEWEST_SECONDS = 3, 1.5
_WARM_UP = """
import compileall, matplotlib.figure, scipy.stats, randjax
compileall.compile_dir(randjax.__path__[0], quiet=2)
print(randjax.__file__)
"""


def locate(which: str, repository: Path, scratch: Path) -> Path:
    """The path `which` if it exists, and otherwise a new checkout of the commit of that name."""
    if Path(which).exists():
        return Path(which)
    archive = scratch / "release.zip"
    command = ["git", "archive", f"--output={archive}", "--end-of-options", which, "randjax"]
    if subprocess.run(command, cwd=repository, capture_output=True).returncode != 0:
        raise ValueError(f"{which} is neither a path nor a commit of this repository.")
    shutil.unpack_archive(archive, scratch / "release")
    return scratch / "release"


@dataclasses.dataclass(frozen=True)
class Copy:
    """An interpreter, and the environment in which it finds a copy of randjax and its cache."""

    python: str
    environment: dict[str, str]
    scratch: Path

    @classmethod
    def at(cls, path: Path, scratch: Path) -> "Copy":
        """The copy in a checkout, or the one that an interpreter imports."""
        path = path.absolute()
        variables = {k: v for k, v in os.environ.items() if not k.startswith(_OUTSIDE_INFLUENCES)}
        variables["MPLCONFIGDIR"] = str(scratch / "matplotlib")
        if (path / "randjax" / "__init__.py").exists():
            copy = cls(sys.executable, variables | {"PYTHONPATH": str(path)}, scratch)
        elif path.is_file() and os.access(path, os.X_OK):
            copy = cls(str(path), variables, scratch)
        else:
            raise ValueError(f"{path} is neither a checkout of randjax nor a Python interpreter.")
        copy = copy.with_empty_cache()
        # This also writes Python's bytecode and matplotlib's list of fonts, as any earlier use has.
        print("Measuring", copy.run("-c", _WARM_UP)[0].strip(), file=sys.stderr)
        return copy

    def with_empty_cache(self) -> "Copy":
        return self.setting(XDG_CACHE_HOME=tempfile.mkdtemp(dir=self.scratch))

    def setting(self, **variables: str) -> "Copy":
        return dataclasses.replace(self, environment=self.environment | variables)

    def run(self, *arguments: str) -> tuple[str, float]:
        """The output of a new process, and the seconds from its start to its end."""
        started = time.perf_counter()
        output = subprocess.check_output([self.python, *arguments], **self._options)
        return output, time.perf_counter() - started

    @contextlib.contextmanager
    def worker(self, *, one_core: bool = False) -> Iterator["Worker"]:
        command, pipe = [self.python, __file__, *["--one-core"] * one_core], subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, **self._options) as process:
            yield Worker(process)

    @property
    def _options(self) -> dict[str, Any]:
        return {"env": self.environment, "cwd": self.scratch, "text": True}


class Contestant(NamedTuple):
    """`rate()` makes one run, and gives its evaluations a second."""

    rate: Callable[[], float]
    seconds_to_prepare: float


class Worker:
    """A process that prepares runs, and makes one whenever it is asked."""

    def __init__(self, process: subprocess.Popen[str]) -> None:
        self._process = process

    def enter(self, prepare: Callable[..., Work], *arguments: Any) -> Contestant:
        """Call `prepare(*arguments)` in the worker."""
        number, seconds = self._ask([prepare.__module__, prepare.__name__, arguments])
        return Contestant(functools.partial(self._ask, number), seconds)

    def _ask(self, request: Any) -> Any:
        assert self._process.stdout is not None
        print(json.dumps(request), file=self._process.stdin, flush=True)
        if not (reply := self._process.stdout.readline()):
            raise RuntimeError(f"A worker failed on {request}; its error is above.")
        return json.loads(reply)


@contextlib.contextmanager
def workers(ours: Copy, release: Copy | None) -> Iterator[tuple[Worker, Worker | None]]:
    with ours.worker() as first, release.worker() if release else contextlib.nullcontext() as other:
        yield first, other


def race(contestants: Mapping[str, Contestant | None]) -> dict[str, float]:
    """The median rate of each contestant that is there. They take turns."""
    rounds: list[dict[str, float]] = []
    end = time.perf_counter() + _FEWEST_SECONDS
    while len(rounds) < _FEWEST_ROUNDS or time.perf_counter() < end:
        rounds.append({name: entry.rate() for name, entry in contestants.items() if entry})
    return {name: statistics.median(row[name] for row in rounds) for name in rounds[0]}


def ratio(ours: float | None, theirs: float | None) -> str:
    """A table's cell, which is empty if either was not measured."""
    if ours is None or theirs is None:
        return ""
    return f"{ours / theirs:.{2 if ours < 2 * theirs else 1 if ours < 20 * theirs else 0}f}×"


def _serve() -> None:
    if "--one-core" in sys.argv:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    works: list[Work] = []
    replies, sys.stdout = sys.stdout, sys.stderr
    for request in map(json.loads, sys.stdin):
        reply: Any
        if isinstance(request, int):
            started = time.perf_counter()
            reply = works[request]() / (time.perf_counter() - started)
        else:
            module, name, arguments = request
            prepare = getattr(importlib.import_module(module), name)
            started = time.perf_counter()
            works.append(prepare(*arguments))
            reply = len(works) - 1, time.perf_counter() - started
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    _serve()
