"""The checked arguments of `compare`."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from randjax.checks.fields import whole_number
from randjax.checks.keys import read_key
from randjax.checks.sizes import available_memory, spell_size
from randjax.core.algorithm import Algorithm, check_fit
from randjax.drivers.plan import log_spaced
from randjax.experiments.grid.budget import Budget, read_count
from randjax.experiments.grid.capacity import read_size
from randjax.experiments.grid.cells import Case, Cell, Runs
from randjax.experiments.grid.methods import Method, Methods, read_methods
from randjax.experiments.grid.noises import Noises, read_noises
from randjax.experiments.grid.quantities import read_record
from randjax.experiments.grid.subjects import Problems, Subject, read_problems
from randjax.problems import Noise

_SEED_LIMIT = 2**31
_DEFAULT_DIM = 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Protocol:
    """What all the runs of an experiment have in common. It holds no JAX array, so it travels."""

    budget: Budget
    history: int
    repeats: int
    record: tuple[str, ...]
    key_words: tuple[int, ...]
    key_kind: str
    x64: bool
    memory: int

    @property
    def key(self) -> PRNGKeyArray:
        return jax.random.wrap_key_data(jnp.array(self.key_words, jnp.uint32), impl=self.key_kind)

    def marks(self, dim: int) -> Int[np.ndarray, " m"]:
        """The counts of evaluations at which runs are scored."""
        return log_spaced(self.budget.at(dim), self.history)

    def describe(self) -> dict[str, Any]:
        """The settings that a folder must share with this experiment."""
        return {
            "budget": self.budget.describe(),
            "key": list(self.key_words),
            "generator": self.key_kind,
            "precision": "float64" if self.x64 else "float32",
            "history": self.history,
            "repeats": self.repeats,
            "evaluations": None if self.budget.per_dim else self.marks(1).tolist(),
        }

    def dtype(self, subject: Subject) -> np.dtype[Any]:
        return np.dtype("f8" if self.x64 or subject.problem.black_box else "f4")

    def room(self, subject: Subject, dim: int, seeds: Int[np.ndarray, " n"]) -> Runs:
        """Pending runs for `seeds`."""
        return Runs.pending(seeds, self.history, dim, self.dtype(subject))

    def bytes_per_run(self, subject: Subject, dim: int) -> int:
        """The size of one run's scores."""
        columns = (5 if dim == 2 else 3) + len(self.record)
        return self.history * columns * self.dtype(subject).itemsize + 17


@dataclasses.dataclass(frozen=True)
class Grid:
    """Methods × problems × dimensions × noise × seeds."""

    methods: dict[str, Method]
    subjects: dict[str, Subject]
    noises: dict[str, Noise | None]
    cases: list[Case]
    seeds: Int[np.ndarray, " n"]
    protocol: Protocol

    @property
    def cells(self) -> list[Cell]:
        return [Cell(method, *case) for case in self.cases for method in self.methods]


def read_grid(
    methods: Methods,
    problems: Problems,
    *,
    dims: int | Iterable[int] | None,
    seeds: int | Iterable[int],
    budget: int | str,
    noise: Noises,
    stored_noises: Mapping[str, str | None],
    record: str | Iterable[str] | None,
    key: PRNGKeyArray | None,
    history: int,
    repeats: int,
    memory: int | str,
) -> Grid:
    """Check everything that can be checked before a run."""
    allowed = read_count("budget", budget)
    algorithms, subjects = read_methods(methods), read_problems(problems)
    key = jax.random.key(0) if key is None else read_key(key)
    protocol = Protocol(
        budget=allowed,
        history=min(whole_number("history", history, at_least=1), allowed.base),
        repeats=whole_number("repeats", repeats, at_least=1),
        record=(),
        key_words=tuple(jax.random.key_data(key).tolist()),
        key_kind=str(jax.random.key_impl(key)),
        x64=jax.dtypes.canonicalize_dtype(float) == np.float64,
        memory=read_size(memory),
    )
    noises = read_noises(noise, stored_noises)
    cases = [Case(*pair, label) for pair in _read_dims(subjects, dims) for label in noises]
    listed = _read_seeds(seeds)
    _check_memory(protocol, subjects, cases, len(algorithms), len(listed))
    budgets = {case.dim: allowed.at(case.dim) for case in cases}
    for label, algorithm in algorithms.items():
        if isinstance(algorithm, Algorithm):
            _check_fit(label, algorithm, budgets)
    protocol = dataclasses.replace(protocol, record=read_record(record, algorithms, cases[0].dim))
    if isinstance(listed, range):
        listed = np.arange(listed.start, listed.stop, listed.step)
    if listed[0] < 0 or listed[-1] >= _SEED_LIMIT:
        raise ValueError(f"seeds must be numbered from 0 to {_SEED_LIMIT - 1:,}.")
    return Grid(algorithms, subjects, noises, cases, listed.astype(np.int32), protocol)


def _check_fit(label: str, algorithm: Algorithm, budgets: dict[int, int]) -> None:
    for dim, budget in sorted(budgets.items()):
        try:
            check_fit(algorithm, dim, budget)
        except ValueError as error:
            raise ValueError(f"{label} cannot run at d={dim}: {error}") from None


def _read_seeds(seeds: Any) -> Any:
    """Ascending seeds. A range stays one, since it may be too long to hold."""
    if isinstance(seeds, range) and seeds.step > 0 and seeds:
        return seeds
    if isinstance(seeds, str) or not np.iterable(seeds):
        return range(min(whole_number("seeds", seeds, at_least=1), 2**62))
    listed = np.asarray(list(seeds))
    if listed.ndim != 1 or listed.dtype.kind not in "iu":
        raise ValueError(f"seeds must be a count or a list of whole numbers, got {seeds!r}.")
    return np.unique(listed)


def _read_dims(subjects: dict[str, Subject], dims: Any) -> list[tuple[str, int]]:
    """Each problem with each of its dimensions."""
    if dims is None:
        return [(label, _default_dim(label, subject)) for label, subject in subjects.items()]
    listed = dims if np.iterable(dims) and not isinstance(dims, str) else [dims]
    dims = list(dict.fromkeys(whole_number("dims", dim, at_least=1) for dim in listed))
    if not dims:
        raise ValueError("dims is empty; give at least one dimension.")
    # A problem with one dimension keeps it, as long as `dims` is meant for some other problem.
    fixed = {k: s.problem.dims for k, s in subjects.items() if len(s.problem.dims or ()) == 1}
    if len(fixed) == len(subjects) and set(dims) != {own[0] for own in fixed.values() if own}:
        if len(fixed) > 1:
            raise ValueError("Each of these problems has a dimension of its own, so give no dims.")
        fixed = {}
    return [
        (label, subject.problem.check_dim(dim))
        for label, subject in subjects.items()
        for dim in fixed.get(label) or dims
    ]


def _default_dim(label: str, subject: Subject) -> int:
    own = subject.problem.dims
    if own is None and subject.registered is None:
        raise ValueError(
            f"Problem {label!r} has no dimension of its own, so give dims (--dims on the command "
            "line), or make it a randjax.Problem with an x0."
        )
    return _DEFAULT_DIM if own is None else own[0]


def _check_memory(
    protocol: Protocol, subjects: dict[str, Subject], cases: list[Case], methods: int, seeds: int
) -> None:
    available = available_memory()
    sized = [(subjects[case.problem], case.dim) for case in cases]
    scores = methods * seeds * sum(protocol.bytes_per_run(*pair) for pair in sized)
    # The blocks work beside the scores, and a small grid does not fill their allowance.
    needed = scores + min(protocol.memory, scores)
    if needed > available:
        raise ValueError(
            f"The results of {methods * seeds * len(cases):,} runs need {spell_size(needed)}, and "
            f"there is {spell_size(available)} of memory. Lower seeds or history."
        )
    for subject, dim in sized:
        points = (protocol.history + 8) * dim * protocol.dtype(subject).itemsize
        if points > available:
            raise ValueError(
                f"One run at d={dim:,} needs at least {spell_size(points)}, and there is "
                f"{spell_size(available)} of memory. Lower dims or history."
            )
