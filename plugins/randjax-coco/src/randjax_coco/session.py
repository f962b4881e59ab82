"""Opening COCO's problems, and finding their optimal values."""

import re
import tempfile
from pathlib import Path
from typing import Any

import cocoex
import numpy as np
from jaxtyping import Float

from randjax.problems import Run
from randjax_coco.log import Log, observer

Point = Float[np.ndarray, " d"]


def instance_number(run: Run) -> int:
    """Seed s runs COCO's instance s + 1."""
    # COCO ends the process on a number that it does not like.
    if not isinstance(run.seed, int | np.integer) or not 0 <= run.seed < 100_000:
        raise ValueError(f"seed must be a whole number from 0 to 99,999, got {run.seed!r}.")
    return int(run.seed) + 1


def suite_of_one(name: str, index: int, dim: int, instance: int) -> Any:
    """A COCO suite that holds one problem. It must outlive the problem."""
    options = f"dimensions: {dim} function_indices: {index}"
    return cocoex.Suite(name, f"instances: {instance}", options)


def optimal_value(suite: Any, name: str) -> float:
    """The minimum of a suite's one problem, to 13 digits. COCO reveals it only in a log."""
    with tempfile.TemporaryDirectory(prefix="randjax-coco-") as scratch:
        watcher = observer(name, "probe", scratch)
        with suite.get_problem(0) as problem:
            problem.observe_with(watcher)
            problem(problem.initial_solution)
        (log,) = Path(scratch).rglob("*.dat")
        return float(re.findall(r"Fopt \(([^)]+)\)", log.read_text())[0])


class Session:
    """An open COCO problem, which counts and logs each call."""

    def __init__(self, suite: Any, suite_name: str, run: Run) -> None:
        self._suite = suite  # The problem points into it.
        self._problem = suite.get_problem(0)
        self._log = None
        if run.folder is not None:
            self._log = Log(self._problem, suite_name, run.method or "method", run.folder)

    @property
    def problem(self) -> Any:
        if self._problem is None:
            raise ValueError("This COCO instance is closed. Make another with problem.instance.")
        return self._problem

    def evaluate(self, x: Point) -> float:
        return float(self.problem(x))

    def noisy(self, x: Point, rng: np.random.Generator | None = None) -> float:
        """COCO draws the noise itself; taking `rng` tells randjax that there is some."""
        return self.evaluate(x)

    def mixed(self, x: dict[str, np.ndarray]) -> float:
        return self.evaluate(np.concatenate([x["integers"], x["reals"]]))

    def constraints(self, x: Point) -> Float[np.ndarray, " m"]:
        return self.problem.constraint(x)

    def close(self) -> None:
        problem, self._problem = self._problem, None
        if problem is not None:
            problem.free()
            if self._log is not None:
                self._log.publish()
