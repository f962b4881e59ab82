"""The scores of one cell's runs, as arrays."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from randjax.core.result import Status

# The statuses of `minimize`, by their codes, then those that only an experiment has.
STATUSES = (*map(str, Status), "error")
ERROR = STATUSES.index("error")
PENDING = -1
MEASURES = ("regret", "distance", "value")
TIMES = ("compile_seconds", "run_seconds")
NO_NOISE = "none"
# The columns of the tables and files, which a recorded quantity cannot have as its name.
COLUMNS = (
    *("method", "problem", "dim", "noise", "seed", "evaluations", *MEASURES, *TIMES),
    *("spent", "status", "failed", "error", "x1", "x2"),
)
FAILURES = (Status.NO_FINITE_VALUE, Status.INVALID_INPUT, ERROR)


class Case(NamedTuple):
    """What all the methods meet: a problem in one dimension, under one noise."""

    problem: str
    dim: int
    noise: str = NO_NOISE

    def __str__(self) -> str:
        return f"{self.problem}, d={self.dim}" + f", {self.noise}" * (self.noise != NO_NOISE)


class Cell(NamedTuple):
    """One place in the grid."""

    method: str
    problem: str
    dim: int
    noise: str = NO_NOISE

    @property
    def case(self) -> Case:
        return Case(*self[1:])

    def __str__(self) -> str:
        return f"{self.method} on {self.case}"


@dataclasses.dataclass(eq=False)
class Runs:
    """One row for each seed, in ascending order, and one column for each count of evaluations.

    Attributes:
        status: An index into `STATUSES`, or `PENDING`.
        spent: The evaluations that the run made.
        compile_seconds: What it took to compile the program that made the run.
        run_seconds: The run's share of the time that its block of runs took.
        recorded: The method's own quantities, by name.
        path: The recommended points, kept in two dimensions only.
        errors: The message for each seed whose run raised.
    """

    seed: Int[np.ndarray, " n"]
    status: Int[np.ndarray, " n"]
    spent: Int[np.ndarray, " n"]
    regret: Float[np.ndarray, "n m"]
    distance: Float[np.ndarray, "n m"]
    value: Float[np.ndarray, "n m"]
    compile_seconds: Float[np.ndarray, " n"]
    run_seconds: Float[np.ndarray, " n"]
    recorded: dict[str, Float[np.ndarray, "n m"]] = dataclasses.field(default_factory=dict)
    path: Float[np.ndarray, "n m 2"] | None = None
    errors: dict[int, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def pending(cls, seeds: Int[np.ndarray, " n"], marks: int, dim: int, dtype: Any) -> Self:
        """Room for runs that have not been made."""
        count = len(seeds)
        return cls(
            seed=seeds,
            status=np.full(count, PENDING, np.int8),
            spent=np.zeros(count, np.int32),
            regret=np.full((count, marks), np.nan, dtype),
            distance=np.full((count, marks), np.nan, dtype),
            value=np.full((count, marks), np.nan, dtype),
            compile_seconds=np.full(count, np.nan, np.float32),
            run_seconds=np.full(count, np.nan, np.float32),
            path=np.full((count, marks, 2), np.nan, dtype) if dim == 2 else None,
        )

    def __len__(self) -> int:
        return len(self.seed)

    @property
    def failed(self) -> Bool[np.ndarray, " n"]:
        """Which runs gave no usable answer."""
        return np.isin(self.status, FAILURES) | ~np.isfinite(self.value[:, -1])

    def fail(self, message: str) -> Self:
        """Mark every run as having raised."""
        self.status[:] = ERROR
        self.errors = dict.fromkeys(self.seed.tolist(), message)
        return self

    def fill(self, part: "Runs") -> None:
        """Copy in the runs of `part`, whose seeds must all have a row here."""
        rows = np.searchsorted(self.seed, part.seed)
        for name, array in self._arrays().items():
            if name != "status":
                array[rows] = getattr(part, name)
        for name, values in part.recorded.items():
            if name not in self.recorded:
                self.recorded[name] = np.full_like(self.value, np.nan)
            self.recorded[name][rows] = values
        if self.errors:
            for seed in part.seed.tolist():
                self.errors.pop(seed, None)
        self.errors.update(part.errors)
        self.status[rows] = part.status  # last, so that an interrupted copy is never saved

    def take(self, keep: Bool[np.ndarray, " n"]) -> "Runs":
        """Some of the runs. All of them cost no copy."""
        if keep.all():
            return self
        arrays = {name: array[keep] for name, array in self._arrays().items()}
        raised = arrays["seed"][arrays["status"] == ERROR].tolist()
        recorded = {name: values[keep] for name, values in self.recorded.items()}
        return Runs(**arrays, recorded=recorded, errors={s: self.errors[s] for s in raised})

    def _arrays(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if isinstance(item, np.ndarray)}
