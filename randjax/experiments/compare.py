"""Methods × problems × dimensions × noise × seeds, in one call."""

import collections
import contextlib
import os
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from pathlib import Path

import numpy as np
from jaxtyping import PRNGKeyArray

from randjax.checks.forks import check_not_forked
from randjax.experiments.grid.cells import ERROR, PENDING, Cell, Runs
from randjax.experiments.grid.grid import Grid, read_grid
from randjax.experiments.grid.methods import Methods
from randjax.experiments.grid.noises import Noises
from randjax.experiments.grid.subjects import Problems
from randjax.experiments.results import Results
from randjax.experiments.running.execution import read_executor, run_here, run_on
from randjax.experiments.running.jobs import Part, plan_jobs
from randjax.experiments.storage.folder import (
    Folder,
    check_disk,
    claim,
    reopen,
    stored_noises,
)
from randjax.experiments.storage.manifest import describe_grid
from randjax.storage.files import atomic_write

# An unfinished cell is saved this often, in seconds, unless saving would take 5% of the time.
_SAVE_INTERVAL = 10.0
_WORK_PER_SAVE = 20
_NEEDED_TO_PRESENT = "scipy.stats", "randjax.experiments.presentation.figures"


def compare(
    methods: Methods,
    problems: Problems,
    *,
    dims: int | Iterable[int] | None = None,
    seeds: int | Iterable[int] = 32,
    budget: int | str = 1000,
    noise: Noises = None,
    record: str | Iterable[str] | None = None,
    key: PRNGKeyArray | None = None,
    out: str | os.PathLike[str] | None = None,
    history: int = 32,
    repeats: int = 32,
    memory: int | str = "1GB",
    executor: Executor | None = None,
    progress: bool = False,
) -> Results:
    """Run every method on every problem, dimension, noise and seed, and score its answers.

    All methods meet the same instances and starts. A run that raises is kept as a failed run,
    with a warning; if every run raises, so does `compare`.

    Args:
        methods: Names, text such as `"spsa:a=0.1"` or `"restart(matyas)"`, `Algorithm`s or
            `Solver`s; a mapping gives them labels. Several values, as in `"spsa:a=0.1,0.2"`, are
            a sweep.
        problems: Names of problems or suites, `Problem`s, `Suite`s, functions, `BlackBox`es or
            `"file.py:name"`; a mapping gives them labels.
        dims: The dimensions. A problem that has only one keeps it.
        seeds: How many seeds, or which.
        budget: The evaluations of each run, or a multiple of the dimension, as in `"100d"`.
        noise: A noise model such as `"gaussian:0.1"`, or several, each added to every problem;
            a mapping gives them labels.
        record: Quantities in the methods' states, such as `"step_size"`, to keep with the scores.
        key: The experiment is a function of this key. Default: `jax.random.key(0)`.
        out: A folder for the results. The same call continues or extends it.
        history: At how many log-spaced counts of evaluations each run is scored.
        repeats: How many fresh evaluations score a point, if the problem has noise of its own.
        memory: The working memory for runs on each device, in bytes or as text such as "500MB".
        executor: A `concurrent.futures` executor or a Dask client, to run the cells on.
        progress: Show a progress bar.
    """
    check_not_forked()
    path = None if out is None else Path(out).expanduser()
    grid = read_grid(
        methods,
        problems,
        dims=dims,
        seeds=seeds,
        budget=budget,
        noise=noise,
        stored_noises={} if path is None else stored_noises(path),
        record=record,
        key=key,
        history=history,
        repeats=repeats,
        memory=memory,
    )
    executor = read_executor(executor)
    manifest = describe_grid(grid, executor, stored=out is not None)
    known = {label: subject.problem for label, subject in grid.subjects.items()}
    if path is None:
        cells = _run(grid, {}, None, executor, progress)
    else:
        if not path.exists():
            check_disk(path, _size(grid, dict.fromkeys(grid.cells, len(grid.seeds))))
        with claim(path):
            folder, stored = reopen(path, manifest, grid)
            _announce_unrecorded(grid, stored)
            cells = _run(grid, stored, folder, executor, progress)
            _draw(Results(folder.manifest, stored | cells), path / "convergence.png")
        manifest["sessions"] = folder.manifest["sessions"]
    asked = {cell: runs.take(np.isin(runs.seed, grid.seeds)) for cell, runs in cells.items()}
    _announce_errors(asked)
    _announce_unreported(grid, asked)
    return Results(manifest, asked, known)


def _run(
    grid: Grid,
    stored: dict[Cell, Runs],
    folder: Folder | None,
    executor: Executor | None,
    progress: bool,
) -> dict[Cell, Runs]:
    """Make the runs that `stored` lacks. Gives each cell's old and new runs."""
    cells = {cell: _with_room(grid, cell, stored.pop(cell, None)) for cell in grid.cells}
    missing = {
        cell: runs.seed[np.isin(runs.status, (PENDING, ERROR)) & np.isin(runs.seed, grid.seeds)]
        for cell, runs in cells.items()
    }
    left = {cell: len(seeds) for cell, seeds in missing.items()}
    if not any(left.values()):
        if folder is not None:
            folder.manifest["sessions"].pop()  # It adds no run.
        return cells
    if folder is not None:
        check_disk(folder.path, _size(grid, left))
        for cell, runs in cells.items():
            folder.entries[cell]["seeds"] = max(folder.entries[cell]["seeds"], len(runs))
        folder.write_manifest()

    jobs = plan_jobs(grid, missing, {} if folder is None else folder.log_folders())
    later = () if folder is None else _NEEDED_TO_PRESENT
    parts = run_here(jobs, needed_later=later) if executor is None else run_on(executor, jobs)
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.closing(parts))
        total = len(cells) * len(grid.seeds)
        advance = stack.enter_context(_progress_bar(total - sum(left.values()), total, progress))
        _collect(parts, cells, left, folder, advance)
    return cells


@contextlib.contextmanager
def _progress_bar(done: int, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda count: None
        return
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        row = bar.add_task("compiling", completed=done, total=total)
        yield lambda count: bar.update(row, advance=count, description="runs")


def _collect(
    parts: Iterable[Part],
    cells: dict[Cell, Runs],
    left: dict[Cell, int],
    folder: Folder | None,
    advance: Callable[[int], None],
) -> None:
    """Put runs in their cells, and save them."""
    unsaved: set[Cell] = set()

    def save(chosen: Iterable[Cell]) -> None:
        for cell in sorted(chosen):
            if folder is not None:
                folder.write(cell, cells[cell].take(cells[cell].status != PENDING))
            unsaved.discard(cell)

    due = time.monotonic() + _SAVE_INTERVAL
    try:
        for cell, part in parts:
            cells[cell].fill(part)
            unsaved.add(cell)
            left[cell] -= len(part)
            if not left[cell]:
                save([cell])
            elif (started := time.monotonic()) > due:
                save(unsaved)
                now = time.monotonic()
                due = now + max(_SAVE_INTERVAL, _WORK_PER_SAVE * (now - started))
            advance(len(part))
    except KeyboardInterrupt:
        save(unsaved)
        raise


def _with_room(grid: Grid, cell: Cell, stored: Runs | None) -> Runs:
    seeds = grid.seeds if stored is None else np.union1d(grid.seeds, stored.seed)
    if stored is not None and len(stored) == len(seeds):
        return stored
    runs = grid.protocol.room(grid.subjects[cell.problem], cell.dim, seeds)
    if stored is not None:
        runs.fill(stored)
    return runs


def _size(grid: Grid, counts: dict[Cell, int]) -> int:
    return sum(
        count * grid.protocol.bytes_per_run(grid.subjects[cell.problem], cell.dim)
        for cell, count in counts.items()
    )


def _draw(results: Results, path: Path) -> None:
    from randjax.experiments.presentation import figures

    with atomic_write(path) as file:
        figures.save(figures.overview(results), file, "png")


def _announce_errors(cells: dict[Cell, Runs]) -> None:
    lines = [
        f"{len(runs.errors)} of {len(runs)} runs of {cell} raised "
        + collections.Counter(runs.errors.values()).most_common(1)[0][0]
        for cell, runs in cells.items()
        if runs.errors
    ]
    if all(len(runs.errors) == len(runs) for runs in cells.values()):
        raise RuntimeError(f"No run finished. {lines[0]}")
    for line in lines:
        warnings.warn(line, RuntimeWarning, stacklevel=3)


def _announce_unrecorded(grid: Grid, stored: dict[Cell, Runs]) -> None:
    for name in grid.protocol.record:
        if old := [c for c in grid.cells if c in stored and name not in stored[c].recorded]:
            warnings.warn(
                f"The finished runs of {len(old)} cells, such as {old[0]}, were made without "
                f"recording {name}. Name a new folder to make them again.",
                RuntimeWarning,
                stacklevel=3,
            )


def _announce_unreported(grid: Grid, cells: dict[Cell, Runs]) -> None:
    """What a solver can report shows only once it has run."""
    for name in grid.protocol.record:
        found = [runs.recorded[name] for runs in cells.values() if name in runs.recorded]
        if found and all(np.isnan(values).all() for values in found):
            warnings.warn(
                f"record: no method has a quantity {name!r}.", RuntimeWarning, stacklevel=3
            )
