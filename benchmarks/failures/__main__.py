"""How often a single run goes wrong. docs/failures.md gives the definitions.

    python benchmarks/failures run auto                  # the rates, and each run that failed
    python benchmarks/failures run spsa:a=0.1 --first 6 --dims 2 --families well cliff
    python benchmarks/failures trace auto well-17        # one run, evaluation by evaluation
    python benchmarks/failures rounds auto               # rigs, in a few rounds of trials
    python benchmarks/failures page auto                 # every part, into docs/failures.md

Methods and solvers are written as for `randjax compare`. Stored results are shown beside new
ones, and `--store` adds to them. Running the peers needs randjax-baselines and Optuna.
"""

import argparse
import functools
import itertools
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import circuit
import numpy as np
import rounds as rigs
import runs
import store
import tables
from families import FAMILIES, HELD_OUT
from problems import CASES, FACTORS, PER_FAMILY, Case, Problem
from store import Results, Rows
from verdicts import Ending

from randjax.experiments.grid.method_text import read_text

_PAGE = Path(__file__).parents[2] / "docs" / "failures.md"
_OPEN = [family for family in FAMILIES if family not in HELD_OUT]
_RIG_SEEDS, _CIRCUIT_SEEDS = 20, 5


def _methods(texts: Sequence[str], own: Sequence[str] = ()) -> Iterator[tuple[str, Any]]:
    """Each method with its label. The benchmark's `own` searches have a label only."""
    for text in texts:
        if text in own:
            yield text, None
        else:
            yield from ((variant.label, variant.method) for variant in read_text(text))


def _endings(texts: Sequence[str], cases: Sequence[Case]) -> Results:
    results: Results = {}
    for label, method in _methods(texts, ["random"]):
        began, rows = time.process_time(), results.setdefault(label, {})
        for case in cases:
            try:
                ending = runs.solve(method, Problem(case)) if method else runs.random_search(case)
            except Exception as error:
                # A run that breaks down has no answer, which fails in every way.
                print(f"{label} raised {error!r} on {case}", flush=True)
                ending = Ending(np.inf, 0.0)
            rows[case.name] = ending
        print(f"{label}: {time.process_time() - began:.0f} s of CPU time", flush=True)
    return results


def _scores(texts: Sequence[str], names: Sequence[str], seeds: int, told: Sequence[str]) -> Results:
    searches: dict[str, Any] = {}
    for label, method in _methods(texts, list(rigs.PEERS)):
        if method is None:
            searches[label] = rigs.PEERS[label]
            continue
        for answer in told:
            suffix = ", workers" if answer == "yes" else ""
            searches[label + suffix] = functools.partial(rigs.study, method, answer == "yes")
    grid = list(itertools.product(names, range(seeds)))
    return {
        label: {
            f"{name}-{seed}": (rigs.score(search, rigs.RIGS[name], seed),) for name, seed in grid
        }
        for label, search in searches.items()
    }


def _gaps(method: Any) -> Rows:
    grid = itertools.product(circuit.STARTS, circuit.ANGLES, range(_CIRCUIT_SEEDS))
    cases = itertools.starmap(circuit.Case, grid)
    return {case.name: (circuit.run(method, case),) for case in cases}


def _beside_stored(part: str, results: Results, *, keep: bool) -> Results:
    if keep:
        for label, rows in results.items():
            store.save(part, label, rows)
    return store.load(part) | results


def run(options: argparse.Namespace) -> None:
    """Count the failures of some methods, and list the runs that failed."""
    families = options.families or (FAMILIES if options.held_out else _OPEN)
    if not options.held_out and (hidden := set(families) & set(HELD_OUT)):
        raise SystemExit(f"{min(hidden)} is held out. Add --held-out to run it.")
    cases = [
        case
        for case in CASES.values()
        if case.family in families and case.number < options.first and case.dim in options.dims
        if case.batch in options.batches and case.noise in options.noises
    ]
    if not cases:
        raise SystemExit("No problem has all of these settings.")
    fresh = _endings(options.methods, cases)
    results = _beside_stored("problems", fresh, keep=options.store)
    for label, rows in fresh.items():
        for name, ways in tables.failed_runs(rows, results["random"]).items():
            (answer, lowest), (random, _) = rows[name], results["random"][name]
            heights = f"answer {answer:.3g}, lowest {lowest:.3g}, random {random:.3g}"
            print(f"{label} on {CASES[name]}\n    {', '.join(ways)}: {heights}")
    print(tables.rates(results, [case.name for case in cases]))


def trace(options: argparse.Namespace) -> None:
    """Run one problem, and print its evaluations as heights and in the landscape's coordinates."""
    if options.problem not in CASES:
        raise SystemExit(f"No problem is called {options.problem}. Names are like well-17.")
    for label, method in _methods([options.method]):
        problem = Problem(CASES[options.problem])
        print(f"{label} on {problem.case}\n{'n':>4} {'height':>10} {'reading':>10}  point")
        try:
            ending = runs.solve(method, problem)
        finally:
            for number, (x, height, reading) in enumerate(problem.log, 1):
                point = " ".join(f"{each:10.5g}" for each in problem.natural(x))
                print(f"{number:4} {height:10.4g} {reading:10.4g} {point}")
        print(f"answer {ending.answer:.4g}, lowest {ending.lowest:.4g}")


def rounds(options: argparse.Namespace) -> None:
    """Score some methods, `tpe` or `random` on rigs that take a few rounds of trials."""
    fresh = _scores(options.methods, options.rigs, options.seeds, options.workers)
    print(tables.scores(_beside_stored("rounds", fresh, keep=options.store), options.rigs))


def page(options: argparse.Namespace) -> None:
    """Run and store every part for the methods given, if any, and rewrite the page's tables."""
    texts = options.methods
    endings = _beside_stored("problems", _endings(texts, list(CASES.values())), keep=True)
    scores = _scores(texts, list(rigs.RIGS), _RIG_SEEDS, ["yes", "no"])
    scores = _beside_stored("rounds", scores, keep=True)
    gaps = {label: _gaps(method) for label, method in _methods(texts)}
    held_out = [name for name, case in CASES.items() if case.family in HELD_OUT]
    made = {
        "open": tables.rates(endings, CASES.keys() - held_out),
        "held out": tables.rates(endings, held_out),
        "rounds": tables.scores(scores),
        "circuit": tables.gaps(_beside_stored("circuit", gaps, keep=True)),
    }
    # A table follows a comment that names it.
    pattern = r"(<!-- table: (.+) -->\n\n)(?:\|.*\n)+"
    _PAGE.write_text(re.sub(pattern, lambda m: f"{m[1]}{made[m[2]]}\n", _PAGE.read_text()))
    print(*made.values(), sep="\n\n")


def main() -> None:
    """Read the command line and carry it out."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)

    def command(action: Any) -> Any:
        sub = commands.add_parser(action.__name__, help=action.__doc__)
        sub.set_defaults(action=action)
        return sub.add_argument

    add = command(run)
    add("methods", nargs="+")
    add("--families", nargs="+", choices=FAMILIES)
    add("--held-out", action="store_true", help="run the held-out families too")
    add("--first", type=int, default=PER_FAMILY, help="so many problems of each family")
    for flag, factor in {"--dims": "dim", "--batches": "batch", "--noises": "noise"}.items():
        levels = sorted(set(FACTORS[factor]))
        add(flag, nargs="+", type=type(levels[0]), choices=levels, default=levels)
    add("--store", action="store_true")
    add = command(trace)
    add("method")
    add("problem")
    add = command(rounds)
    add("methods", nargs="+")
    add("--rigs", nargs="+", choices=rigs.RIGS, default=list(rigs.RIGS))
    add("--seeds", type=int, default=_RIG_SEEDS)
    add("--workers", nargs="+", choices=("yes", "no"), default=("yes", "no"))
    add("--store", action="store_true")
    command(page)("methods", nargs="*")
    options = parser.parse_args()
    options.action(options)


if __name__ == "__main__":
    main()
