"""How good an answer each optimiser gets for its budget, by `randjax.compare`.

    python benchmarks/quality run bbob --solvers auto pycma/lq --dims 5 --budgets 30
    python benchmarks/quality run more_wild --solvers auto
    python benchmarks/quality table bbob
    python benchmarks/quality plot docs/quality.png

`run` adds to the stored scores, and skips the runs that are there unless told `--again`.
Instances 1 to 10 are for reporting; tune on 101 and up. Needs the `benchmark` extra, and the
plugins randjax-baselines and randjax-more-wild.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import scores
from ablations import ABLATIONS
from peers import PEERS, stopping_at
from scores import Key

import randjax


class Case(NamedTuple):
    """A problem for all instances: its key lacks the instance. The budget is in evaluations."""

    key: Key
    problem: Any
    budget: int


def bbob_cases(options: argparse.Namespace, is_peer: bool) -> Iterator[Case]:
    import bbob

    noises, budgets = options.variants or bbob.NOISES, options.budgets or (30, 1000)
    dims = options.dims or (2, 5, 10)
    for dim, each, noise, name in itertools.product(dims, budgets, noises, bbob.FUNCTIONS):
        problem = bbob.BBOB(name, noise, each * dim)
        yield Case(Key("bbob", name, dim, 0, noise, each), problem, each * dim)


def more_wild_cases(options: argparse.Namespace, is_peer: bool) -> Iterator[Case]:
    import more_wild

    variants = options.variants or ("own", "told" if is_peer else "random")
    grid = itertools.product(more_wild.FUNCTIONS, variants, options.budgets or (50, 200))
    for name, units, each in grid:
        problem = more_wild.MoreWild(name, units)
        dim = problem.check_dim()
        if dim in (options.dims or [dim]):
            yield Case(Key("more_wild", name, dim, 0, units, each), problem, each * dim)


def simulation_cases(options: argparse.Namespace, is_peer: bool) -> Iterator[Case]:
    import simulations

    variants = (options.variants or ("4", "10", "25")) if is_peer else ("1",)
    for name, each, budget in itertools.product(
        simulations.MODELS, variants, options.budgets or [1000]
    ):
        problem = simulations.Simulation(name, told=is_peer)
        key = Key("simulations", name, problem.check_dim(), 0, each, budget)
        yield Case(key, problem, budget)


SUITES = {"bbob": bbob_cases, "more_wild": more_wild_cases, "simulations": simulation_cases}


def regrets(solver: str, case: Case, seeds: list[int]) -> dict[int, float]:
    """Each seed's regret. A peer gets the better of its answer and the lowest point that it saw."""
    method, record = (
        (PEERS | ABLATIONS).get(solver, solver),
        ["regret_at_lowest"] * (solver in PEERS),
    )
    if solver in PEERS and case.key.suite == "more_wild":
        method = stopping_at(case.problem.goal, PEERS[solver])
    if solver in PEERS and case.key.suite == "simulations":
        method = PEERS[solver].replace(replications=int(case.key.variant))
    grid: dict[str, Any] = {"dims": case.key.dim, "seeds": seeds, "budget": case.budget}
    results = randjax.compare({solver: method}, [case.problem], **grid, history=1, record=record)
    return results.frame.set_index("seed")[["regret", *record]].min(axis=1).to_dict()


def run(options: argparse.Namespace) -> None:
    """Run solvers on a suite, and store their scores."""
    for solver in options.solvers:
        began = time.process_time()
        run_solver(solver, options)
        scores.tidy(options.scores, solver)
        print(f"{solver}: {time.process_time() - began:.0f} s of CPU time", flush=True)


def run_solver(solver: str, options: argparse.Namespace) -> None:
    """Store one solver's scores."""
    instances = options.instances or ([1] if options.suite == "more_wild" else [1, 2, 3])
    done = {} if options.again else scores.load(options.scores, solver)
    for key, problem, budget in SUITES[options.suite](options, solver in PEERS):
        seeds = [seed for seed in instances if key._replace(instance=seed) not in done]
        if not seeds:
            continue
        for seed, regret in regrets(solver, Case(key, problem, budget), seeds).items():
            score = problem.score(regret)
            scores.append(options.scores, solver, key._replace(instance=seed), score)


def table(options: argparse.Namespace) -> None:
    """Print a suite's stored scores as Markdown."""
    print(scores.table(options.scores, options.suite, options.solvers))


def plot(options: argparse.Namespace) -> None:
    """Draw the stored scores on `bbob` in five dimensions against the budget."""
    scores.plot(options.scores, options.file)


def main() -> None:
    """Read the command line and carry it out."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--scores", type=Path, default=Path(__file__).parent / "scores")
    commands = parser.add_subparsers(required=True)
    sub = {}
    for action in (run, table, plot):
        sub[action] = commands.add_parser(action.__name__, help=action.__doc__)
        sub[action].set_defaults(action=action)
    for action in (run, table):
        sub[action].add_argument("suite", choices=SUITES)
        sub[action].add_argument("--solvers", nargs="+", required=action is run)
    sub[run].add_argument("--dims", nargs="+", type=int)
    sub[run].add_argument("--instances", nargs="+", type=int)
    sub[run].add_argument("--variants", nargs="+", help="noises, units or peers' replications")
    sub[run].add_argument("--budgets", nargs="+", type=int)
    sub[run].add_argument("--again", action="store_true")
    sub[plot].add_argument("file", type=Path)
    options = parser.parse_args()
    options.action(options)


if __name__ == "__main__":
    main()
