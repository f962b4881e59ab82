"""Scores on COCO's `bbob-mixint` and `bbob-constrained`, against the peers' stored ones.

python benchmarks/variables bbob-mixint auto
python benchmarks/variables bbob-constrained          # only print the table
"""

import argparse
import itertools
from pathlib import Path

import pandas as pd
from solvers import solve
from trial import SUITES, Trial

_RUN = ["function", "dim", "instance"]


def run(name: str, solver: str, runs: list[tuple[int, ...]], file: Path) -> None:
    """Score a solver, and replace its file."""
    rows = []
    for settings in runs:
        trial = Trial(name, *settings)
        solve(solver, trial)
        rows.append([*settings, *trial.scores()])
    file.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(rows, columns=[*_RUN, *SUITES[name].budgets]).round(4).to_csv(file, index=False)


def table(folder: Path) -> str:
    """Mean scores by dimension and budget, and each solver's standard error against `auto`."""
    runs = {file.stem: pd.read_csv(file, index_col=_RUN) for file in sorted(folder.glob("*.csv"))}
    scores = pd.concat(runs, names=["solver"])
    means = scores.groupby(["dim", "solver"]).mean().map("{:.3f}".format)
    if "auto" in runs:
        gaps = pd.concat({name: own - runs["auto"] for name, own in runs.items()}, names=["solver"])
        errors = gaps.groupby(["dim", "solver"]).sem()
        means += errors.map(lambda error: f" ± {error:.3f}" if error else "")
    return means.add_suffix("·d").to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("solvers", nargs="*", help="pycma, cmaes-margin, cobyqa, or a method")
    for option in ("--functions", "--dims", "--instances"):
        parser.add_argument(option, type=int, nargs="+")
    parser.add_argument("--scores", type=Path, default=Path(__file__).parent / "scores")
    given = parser.parse_args()
    suite, folder = SUITES[given.suite], given.scores / given.suite
    functions = given.functions or range(1, suite.functions + 1)
    dims, instances = given.dims or suite.dims, given.instances or suite.instances
    runs = list(itertools.product(functions, dims, instances))
    for solver in given.solvers:
        run(given.suite, solver, runs, folder / f"{solver}.csv")
    print(table(folder))


if __name__ == "__main__":
    main()
