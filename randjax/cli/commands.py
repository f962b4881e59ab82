"""The commands and their options."""

import contextlib
import os
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

import randjax
from randjax.cli import setup, values, words
from randjax.compiler.background import abandon_compilations

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

# What bad input, a bad folder or a broken plugin raises.
_MISTAKES = (ValueError, TypeError, OSError, ImportError, RuntimeError, MemoryError)

_Target = Annotated[
    float | None,
    typer.Option(
        metavar="NUMBER",
        help="The regret that counts as success; for a problem with no known optimum, "
        "the value.  [default: one that most methods reach]",
    ),
]


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


@app.callback(invoke_without_command=True)
def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    """Compare gradient-free methods on noisy problems."""
    if version or context.invoked_subcommand is None:
        typer.echo(f"randjax {randjax.__version__}" if version else context.get_help())
        raise typer.Exit


@app.command()
def compare(
    methods: Annotated[
        list[str],
        typer.Argument(
            metavar="METHOD...",
            help="Names from 'randjax list', with options as in spsa:a=0.1. Several values, as "
            "in spsa:a=0.1,0.2, make a sweep. 'restart(matyas)' wraps a method, and "
            "tuned=spsa:a=0.1 labels it.",
        ),
    ],
    problems: Annotated[
        list[str] | None,
        _option("Problems, suites or file.py:name, between commas.  [default: sphere]", "NAMES"),
    ] = None,
    dims: Annotated[
        list[str] | None,
        _option(
            "Dimensions, between commas. A plain function in a file needs them.  "
            "[default: the problem's smallest, or 2]",
            "LIST",
        ),
    ] = None,
    seeds: Annotated[str, _option("Runs of each method on each problem.", "COUNT")] = "32",
    budget: Annotated[
        str, _option("Evaluations in each run. 100d is 100 a dimension.", "COUNT")
    ] = "1000",
    noise: Annotated[
        list[str] | None, _option("Noise models, such as none,gaussian:0.1.", "MODELS")
    ] = None,
    record: Annotated[
        list[str] | None,
        _option("The methods' own quantities to keep, such as step_size.", "NAMES"),
    ] = None,
    out: Annotated[
        Path | None, _option("A folder for results. The same command continues it.", "FOLDER")
    ] = None,
    target: _Target = None,
    key: Annotated[
        int, typer.Option(min=0, max=2**32 - 1, help="The random key.", metavar="N")
    ] = 0,
    history: Annotated[str, _option("Log-spaced counts at which runs are scored.", "COUNT")] = "32",
    repeats: Annotated[
        str, _option("Evaluations that score a point, if the problem is noisy itself.", "COUNT")
    ] = "32",
    memory: Annotated[str, _option("Working memory on each device.", "SIZE")] = "1GB",
    x64: Annotated[bool, typer.Option("--x64", help="Run in float64.")] = False,
    scheduler: Annotated[str | None, _option("Run on this Dask cluster.", "ADDRESS")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress bar.")] = False,
) -> None:
    """Run methods on problems over many seeds, and show the verdict and a table."""
    import jax

    from randjax.cli import display

    setup.check_target(target)
    typed = {"seeds": seeds, "history": history, "repeats": repeats}
    counts: dict[str, Any] = {name: values.read_count(name, text) for name, text in typed.items()}
    setup.keep_compiled_programs()
    with contextlib.ExitStack() as stack:
        if x64:
            stack.enter_context(jax.enable_x64(True))
        results = randjax.compare(
            values.read_methods(methods),
            values.read_problems(problems or ["sphere"]),
            dims=None if dims is None else values.read_dims(dims),
            budget=values.read_budget(budget),
            **counts,
            noise=None if noise is None else values.read_noises(noise),
            record=values.read_names(record or []),
            key=jax.random.key(key),
            out=out,
            memory=memory,
            executor=None if scheduler is None else stack.enter_context(setup.connect(scheduler)),
            progress=not quiet,
        )
    from randjax.experiments.analysis.analysis import scores_of

    display.summary(results, target)
    if out is not None:
        typer.echo(f"Saved in {out}, with the plot {out / 'convergence.png'}.")
        typer.echo(f"For the whole report: {shlex.join(['randjax', 'report', str(out)])}")
    if any(runs.errors for runs in scores_of(results).cells.values()):
        raise typer.Exit(1)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="What compare wrote.")],
    out: Annotated[Path | None, _option("Where to write.  [default: FOLDER]", "FOLDER")] = None,
    target: _Target = None,
    baseline: Annotated[
        str | None, _option("The method that the others are paired with.", "LABEL")
    ] = None,
    history: Annotated[
        bool, typer.Option("--history", help="Export every count of evaluations too.")
    ] = False,
) -> None:
    """Write an HTML page, CSV and LaTeX tables and PDF figures of an experiment."""
    from randjax.cli import display
    from randjax.experiments.presentation import export

    setup.check_target(target)
    setup.keep_compiled_programs()
    results = randjax.load(folder)
    out = (folder if out is None else out).expanduser()
    page = results.report(
        out / "report.html", target=target, baseline=baseline, latex=out / "latex"
    )
    tables = results.to_csv(out, target=target, baseline=baseline, history=history)
    tables += export.write_csv(out, _further_tables(results))
    display.summary(results, target)
    typer.echo(f"Wrote {page}, and {', '.join(path.name for path in tables)} beside it.")
    typer.echo(
        f"LaTeX tables and PDF figures are in {out / 'latex'}; evaluation.tex holds them all."
    )


def _further_tables(results: Any) -> dict[str, Any]:
    tables = {"timings": results.timings}
    with contextlib.suppress(ValueError):  # No problem was run by all the methods.
        tables |= {"ranking": results.ranking(), "head_to_head": results.head_to_head()}
    return tables


@app.command("list")
def list_names(
    kind: Annotated[
        str | None,
        typer.Argument(
            metavar="[KIND]", help="Only methods, solvers, problems, suites, noise or estimators."
        ),
    ] = None,
) -> None:
    """Show the installed methods, problems, noise models and other parts."""
    from randjax.cli import display

    display.listing(kind)


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command. A mistake gives one line, unless RANDJAX_TRACEBACK is set."""
    with warnings.catch_warnings(), setup.rare_collections():
        warnings.showwarning = lambda message, *place, **more: _say("warning", message)
        try:
            status = app(_regrouped(arguments), prog_name="randjax", standalone_mode=False)
        except (KeyboardInterrupt, typer.Abort):
            abandon_compilations()
            status = 130
        except Exception as error:
            # Typer's usage errors have no public class, but they all format their message.
            is_usage = hasattr(error, "format_message")
            if os.environ.get("RANDJAX_TRACEBACK") or not (
                is_usage or isinstance(error, _MISTAKES)
            ):
                raise
            _say(
                "error",
                error.format_message() if hasattr(error, "format_message") else _reason(error),
            )
            status = 2 if is_usage else 1
    sys.exit(status or 0)


def _regrouped(arguments: Sequence[str] | None) -> list[str]:
    typed = list(sys.argv[1:] if arguments is None else arguments)
    group: Any = typer.main.get_command(app)
    if not typed or typed[0] not in group.commands:
        return typed
    return [typed[0], *words.regroup(typed[1:], group.commands[typed[0]].params)]


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error) or type(error).__name__


def _say(kind: str, message: object) -> None:
    print(f"randjax: {kind}: {' '.join(str(message).split())}", file=sys.stderr)
