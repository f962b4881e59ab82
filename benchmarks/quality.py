"""How good an answer each optimiser gets for 1,000·d evaluations of COCO's functions.

    python benchmarks/quality.py run --solvers auto pycma --dims 5 --instances 1 2 3
    python benchmarks/quality.py table
    python benchmarks/quality.py losses
    python benchmarks/quality.py check

A run's score is the share of 51 targets, from 1e2 to 1e-8, that its answer reaches without
noise. `run` skips the runs already in the results file. Instances 1 to 5 are for reporting;
tune on 101 and up, and never on `bbob-noisy`. Needs the `benchmark` extra.
"""

import argparse
import time
from pathlib import Path

import cocoex
import numpy as np
from quality_cases import FUNCTIONS, LOWER, NOISES, UPPER, Case, add_noise, draw_noise, select
from quality_methods import run_method
from quality_peers import PEERS, run_peer
from quality_results import append, load, losses, table

import randjax

RESULTS = Path(__file__).resolve().parents[1] / "runs" / "quality" / "results.jsonl"


def run(options: argparse.Namespace) -> None:
    """Run the chosen solvers on the chosen cases, skipping what is done."""
    done = load(options.results)
    for solver in options.solvers:
        keys = select(options.suite, options.dims, options.instances, options.noises)
        pending = [key for key in keys if (solver, key) not in done]
        began = time.process_time()
        solve = run_peer if solver in PEERS else run_method
        for key in pending:
            append(options.results, solve(solver, Case(key)))
        print(
            f"{solver}, {options.suite}, dims {options.dims}, instances {options.instances}: "
            f"{len(pending)} runs in {time.process_time() - began:.0f} s of CPU time, "
            f"{len(keys) - len(pending)} done before",
            flush=True,
        )


def print_tables(options: argparse.Namespace) -> None:
    """Print mean scores with 95% intervals, as a Markdown table for each suite and dimension."""
    rows = {
        (solver, key): row
        for (solver, key), row in load(options.results).items()
        if (not options.solvers or solver in options.solvers)
        and (not options.noises or key.noise in options.noises)
    }
    suites = [options.suite] if options.suite else list(FUNCTIONS)
    tables = [table(rows, s, dim, options.instances) for s in suites for dim in options.dims]
    if not any(tables):
        raise SystemExit(f"{options.results} holds no finished instance of these; use `run` first.")
    print("\n\n".join(filter(None, tables)))


def print_losses(options: argparse.Namespace) -> None:
    """Print the functions on which a peer scores at least 0.1 more than auto."""
    rows = load(options.results)
    suites = [options.suite] if options.suite else list(FUNCTIONS)
    peers = options.solvers or PEERS
    if options.noises:
        rows = {run: row for run, row in rows.items() if row["noise"] in options.noises}
    tables = [
        losses(rows, s, dim, options.instances, peers) for s in suites for dim in options.dims
    ]
    print("\n\n".join(filter(None, tables)) or "No such function among the finished runs.")


def check(options: argparse.Namespace) -> None:
    """Compare the bbob-noisy cases, functions and noise, with COCO's own implementation."""
    from scipy.stats import ks_2samp

    rng = np.random.default_rng(0)
    keys = select("bbob-noisy", options.dims, options.instances)
    instances = ",".join(map(str, options.instances))
    suite = cocoex.Suite("bbob-noisy", f"instances: {instances}", "")
    wrong = []
    for key in keys:
        problem = suite.get_problem(f"bbob_noisy_f{key.function}_i{key.instance:02}_d{key.dim:02}")
        case = Case(key)
        points = rng.uniform(LOWER, UPPER, (3, key.dim))
        for point, regret in zip(points, case.regret(points), strict=True):
            theirs = np.array([problem(point) for _ in range(500)]) - case.optimum
            ours = add_noise(key, np.full(500, regret), draw_noise(key.noise, rng, 500))
            if key.noise == "cauchy":
                # Four draws in five are undisturbed, so the median gives the function exactly.
                # Every function of the suite occurs with this noise.
                if not np.isclose(np.median(ours), np.median(theirs), rtol=1e-9, atol=0):
                    wrong.append(f"{key}: the function differs")
                ours, theirs = ours - np.median(ours), theirs - np.median(theirs)
            if ks_2samp(ours, theirs, method="asymp").pvalue < 1e-6:
                wrong.append(f"{key}: the distribution of values differs")
        problem.free()
    if wrong:
        raise SystemExit("\n".join(wrong))
    print(f"All {len(keys)} cases agree with COCO.")


def main() -> None:
    """Read the command line and carry it out."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    solvers = [*PEERS, *randjax.available()]
    usual = [name for name in solvers if "/" not in name]  # not those of adapter plugins
    commands = parser.add_subparsers(required=True, dest="command")
    actions = {"run": run, "table": print_tables, "losses": print_losses, "check": check}
    for name, action in actions.items():
        command = commands.add_parser(name, help=action.__doc__.replace("%", "%%"))  # type: ignore[union-attr]
        command.set_defaults(action=action, suite=None, noises=None)
        command.add_argument(
            "--dims", nargs="+", type=int, choices=[2, 3, 5, 10, 20, 40], default=[2, 5, 20]
        )
        command.add_argument("--instances", nargs="+", type=int, default=[1, 2, 3, 4, 5])
        if name == "check":
            continue
        command.add_argument("--results", type=Path, default=RESULTS)
        command.add_argument("--noises", nargs="+", choices=sum(NOISES.values(), ()))
        if name == "run":
            command.add_argument("--suite", choices=FUNCTIONS, default="bbob")
            command.add_argument("--solvers", nargs="+", choices=solvers, default=usual)
        else:
            command.add_argument("--suite", choices=FUNCTIONS)
            command.add_argument("--solvers", nargs="+")
    options = parser.parse_args()
    options.instances = sorted(set(options.instances))
    if options.instances[0] < 1:
        parser.error("--instances must be 1 or more.")
    if options.suite and not set(options.noises or ()) <= set(NOISES[options.suite]):
        parser.error(f"--noises of {options.suite} are {', '.join(NOISES[options.suite])}.")
    options.action(options)


if __name__ == "__main__":
    main()
