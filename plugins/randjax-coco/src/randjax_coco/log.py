"""COCO's own log of one run, in a folder tree that `cocopp` reads."""

import hashlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

import cocoex

_MAX_NAME = 80


class Log:
    """Observes one COCO problem, and puts its log in `folder/coco/SUITE/METHOD/PROBLEM`.

    Each run has a folder of its own, so that workers share no file. COCO writes to a temporary
    one, which moves into place at the end: a killed run leaves no half log for `cocopp`, and a
    repeated run replaces its earlier log and is not counted twice.
    """

    def __init__(self, problem: Any, suite: str, method: str, folder: Path) -> None:
        name = folder_name(method)
        self._target = folder.absolute() / "coco" / suite / name / problem.id
        self._scratch = tempfile.TemporaryDirectory(prefix="randjax-coco-")
        self._observer = observer(suite, name, self._scratch.name)
        problem.observe_with(self._observer)

    def publish(self) -> None:
        """Move the log into place. The problem must have been freed, which completes it."""
        with self._scratch as scratch:
            written = Path(scratch, "log")
            if not any(written.glob("*.info")):
                return  # Nothing was evaluated.
            self._target.parent.mkdir(parents=True, exist_ok=True)
            # A move between file systems is a copy, so it goes first to where `cocopp` won't look.
            with tempfile.TemporaryDirectory(dir=self._target.parents[2], prefix=".") as staging:
                ready = Path(shutil.move(written, staging))
                if self._target.exists():
                    self._target.rename(Path(staging, "replaced"))
                ready.rename(self._target)


def observer(suite: str, method: str, folder: str) -> Any:
    """A COCO observer that writes to `folder/log`."""
    level = cocoex.log_level()
    cocoex.log_level("warning")  # Otherwise COCO announces the temporary folder.
    try:
        options = f'outer_folder: "{folder}" result_folder: log algorithm_name: "{method}"'
        return cocoex.Observer(cocoex.default_observers().get(suite, suite), options)
    finally:
        cocoex.log_level(level)


def folder_name(label: str) -> str:
    """A name for a method that is safe in a path and in COCO's options, and stays distinct."""
    name = re.sub(r"[^A-Za-z0-9_]", "-", label)
    if re.fullmatch(r"[a-z0-9_][a-z0-9_/]*", label) and len(label) <= _MAX_NAME:
        return name
    digest = hashlib.sha256(label.encode()).hexdigest()[:8]
    return f"{name[:_MAX_NAME].strip('-') or 'method'}.{digest}"
