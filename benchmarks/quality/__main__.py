"""How good an answer each optimiser gets for its budget.

    python benchmarks/quality run bbob --solvers auto pycma-lq --dims 5 --budgets 30
    python benchmarks/quality run more_wild --solvers auto
    python benchmarks/quality table bbob
    python benchmarks/quality plot docs/quality.svg
    python benchmarks/quality check

`run` adds to the stored scores, and skips the runs that are there unless told `--again`.
Instances 1 to 5 are for reporting; tune on 101 and up, and never on `bbob-noisy`. Needs the
`benchmark` extra.
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import scores
from case import Case, Key
from peers import PEERS, run_peer

SUITES = ("bbob", "bbob-noisy", "more_wild", "simulations")


def cases(options: argparse.Namespace) -> Iterator[tuple[Key, Callable[[Key], Case]]]:
    """The chosen runs of a suite, with what makes their cases."""
    suite, variants, budgets = options.suite, options.variants, options.budgets
    if suite == "more_wild":
        import more_wild

        grid = itertools.product(
            more_wild.DIMS.items(), variants or more_wild.UNITS, budgets or (50, 200)
        )
        for (name, dim), units, budget in grid:
            yield Key(suite, name, dim, 1, units, budget), more_wild.MoreWild
    elif suite == "simulations":
        import simulations

        grid = itertools.product(
            simulations.MODELS.items(), options.instances, variants or ["1"], budgets or [1000]
        )
        for (name, model), *rest in grid:
            yield Key(suite, name, len(model.start), *rest), simulations.Simulation
    else:
        import bbob

        grid = itertools.product(
            options.dims, options.instances, variants or bbob.NOISES[suite], budgets or (30, 1000)
        )
        for dim, instance, noise, budget in grid:
            for function in bbob.functions(suite, noise):
                yield Key(suite, str(function), dim, instance, noise, budget), bbob.BBOB


def run_method(name: str, case: Case) -> float:
    """A plain call of `minimize`. Only its answer is scored, and confirming that costs budget."""
    import jax

    import randjax

    key = jax.random.key(case.seed % 2**31)
    result = randjax.minimize(
        case.objective(), case.start, key=key, budget=case.budget, method=name, bounds=case.bounds
    )
    return case.score(np.asarray(result.x, float))


def run(options: argparse.Namespace) -> None:
    """Run solvers on a suite, and store their scores."""
    for solver in options.solvers:
        done = {} if options.again else scores.load(options.scores, solver)
        solve, began = run_peer if solver in PEERS else run_method, time.process_time()
        for key, make in cases(options):
            if key not in done:
                scores.append(options.scores, solver, key, solve(solver, make(key)))
        scores.tidy(options.scores, solver)
        print(f"{solver}: {time.process_time() - began:.0f} s of CPU time", flush=True)


def table(options: argparse.Namespace) -> None:
    """Print a suite's stored scores as Markdown."""
    print(scores.table(options.scores, options.suite, options.solvers))


def plot(options: argparse.Namespace) -> None:
    """Draw the stored scores on `bbob` in five dimensions against the budget."""
    scores.plot(options.scores, options.file)


def check(options: argparse.Namespace) -> None:
    """Compare the bbob-noisy cases, functions and noise, with COCO's own implementation."""
    import bbob

    keys = [key for key, _ in cases(options)]
    if wrong := bbob.check(keys):
        raise SystemExit("\n".join(wrong))
    print(f"All {len(keys)} cases agree with COCO.")


def main() -> None:
    """Read the command line and carry it out."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scores", type=Path, default=Path(__file__).parent / "scores")
    commands = parser.add_subparsers(required=True)
    sub = {}
    for action in (run, table, plot, check):
        sub[action] = commands.add_parser(action.__name__, help=action.__doc__)
        sub[action].set_defaults(action=action)
    for action in (run, table):
        sub[action].add_argument("suite", choices=SUITES)
        sub[action].add_argument("--solvers", nargs="+", required=action is run)
    for action in (run, check):
        sub[action].add_argument("--dims", nargs="+", type=int, default=[2, 5, 10])
        sub[action].add_argument("--instances", nargs="+", type=int, default=[1, 2, 3])
    sub[run].add_argument("--variants", nargs="+", help="noises, units or peers' replications")
    sub[run].add_argument("--budgets", nargs="+", type=int)
    sub[run].add_argument("--again", action="store_true")
    sub[plot].add_argument("file", type=Path)
    sub[check].set_defaults(suite="bbob-noisy", variants=None, budgets=[1])
    options = parser.parse_args()
    options.action(options)


if __name__ == "__main__":
    main()
