"""The progress bar of one run."""

import contextlib
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress_bar(budget: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on standard error, and yield the function that reports the count so far."""
    from rich import progress
    from rich.console import Console

    columns = (*progress.Progress.get_default_columns(), progress.MofNCompleteColumn())
    with progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        row = bar.add_task("evaluations", total=budget)
        yield lambda count: bar.update(row, completed=count)
