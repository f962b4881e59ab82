"""Units of work: some seeds of one cell, or of several that one compiled program can sweep."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int

from randjax.core.solver import Solver
from randjax.core.trees import floats_as_leaves
from randjax.experiments.grid.cells import Case, Cell, Runs
from randjax.experiments.grid.function_files import describe_error
from randjax.experiments.grid.grid import Grid, Protocol
from randjax.experiments.grid.methods import Method
from randjax.experiments.grid.subjects import Subject
from randjax.problems import Noise
from randjax.problems.functions import Family

Part = tuple[Cell, Runs]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """All that a worker needs.

    The program's shape follows from `family`, `sweep` and `seed_count`, which describe the whole
    request, and never from what is left to do. So a resumed or distributed run rounds as a plain
    one does.

    Attributes:
        family: The request's problems that share a program with this one, and its place there.
        sweep: The methods that differ only in their numbers, by label.
        methods: The labels of those to run.
        folder: Where a black box may keep its own log.
    """

    protocol: Protocol
    subject: Subject
    family: tuple[Family, int] | None
    case: Case
    noise: Noise | None
    sweep: dict[str, Method]
    seed_count: int
    methods: list[str]
    seeds: Int[np.ndarray, " n"]
    folder: Path | None

    @property
    def dim(self) -> int:
        return self.case.dim

    @property
    def on_host(self) -> bool:
        """Whether its runs are loops in Python."""
        return self.subject.problem.black_box or isinstance(self.sweep[self.methods[0]], Solver)

    def cell(self, method: str) -> Cell:
        return Cell(method, *self.case)

    def room(self, seeds: Int[np.ndarray, " n"]) -> Runs:
        return self.protocol.room(self.subject, self.dim, seeds)

    def failure(self, error: BaseException) -> list[Part]:
        """Every run of this job, as failed."""
        message = describe_error(error)
        return [(self.cell(method), self.room(self.seeds).fail(message)) for method in self.methods]

    def split(self, size: int) -> list["Job"]:
        """Jobs of at most `size` seeds."""
        starts = range(0, len(self.seeds), size)
        return [dataclasses.replace(self, seeds=self.seeds[i : i + size]) for i in starts]


def plan_jobs(
    grid: Grid, missing: Mapping[Cell, Int[np.ndarray, " n"]], folders: Mapping[str, Path]
) -> Iterator[Job]:
    """The jobs that make the `missing` seeds of each cell. Each noise has its folder of logs."""
    sweeps: dict[Hashable, dict[str, Method]] = {}
    for label, algorithm in grid.methods.items():
        family = label if isinstance(algorithm, Solver) else split_numbers(algorithm)[1]
        sweeps.setdefault(family, {})[label] = algorithm
    alone = [{label: algorithm} for label, algorithm in grid.methods.items()]
    problems = [subject.problem for subject in grid.subjects.values()]
    for case in grid.cases:
        subject = grid.subjects[case.problem]
        for sweep in alone if subject.problem.black_box else sweeps.values():
            by_seeds: dict[bytes, list[str]] = {}
            for label in sweep:
                by_seeds.setdefault(missing[Cell(label, *case)].tobytes(), []).append(label)
            by_seeds.pop(b"", None)
            for labels in by_seeds.values():
                yield Job(
                    protocol=grid.protocol,
                    subject=subject,
                    family=Family.of(subject.problem, problems),
                    case=case,
                    noise=grid.noises[case.noise],
                    sweep=sweep,
                    seed_count=len(grid.seeds),
                    methods=labels,
                    seeds=missing[Cell(labels[0], *case)],
                    folder=folders.get(case.noise),
                )


def split_numbers(tree: Any) -> tuple[list[Any], Hashable]:
    """The arrays in a pytree, and all else about it that a compiled program depends on."""
    leaves, structure = jax.tree.flatten(floats_as_leaves(tree))
    outline = tuple(
        jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
        if eqx.is_array(leaf)
        else leaf
        for leaf in leaves
    )
    return [leaf for leaf in leaves if eqx.is_array(leaf)], (structure, outline)


def join_numbers(numbers: list[Any], skeleton: Any) -> Any:
    """Undo `split_numbers`."""
    structure, outline = skeleton
    rest = iter(numbers)
    leaves = [next(rest) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf for leaf in outline]
    return jax.tree.unflatten(structure, leaves)
