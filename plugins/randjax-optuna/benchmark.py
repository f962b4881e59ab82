"""The sampler against Optuna's own, on the 24 BBOB functions in five dimensions.

A run's score is the share of 51 targets, log-spaced from 100 to 1e-8 above the minimum, that its
best trial reaches. The peers' scores are read from peer_scores.json. Name peers on the command
line to run and store them again, in place of running randjax.
"""

import json
import sys
from pathlib import Path

import numpy as np
import optuna
import randjax_optuna
from cma import bbobbenchmarks
from optuna.samplers import BaseSampler, CmaEsSampler, TPESampler

DIM, TRIALS = 5, 150
RUNS = [(function, instance) for function in range(1, 25) for instance in (1, 2, 3)]
TARGETS = np.logspace(2, -8, 51)
STORED = Path(__file__).with_name("peer_scores.json")
# Each peer with its defaults, and with a variant that may suit so few trials better.
PEERS = {
    "tpe": lambda seed: TPESampler(seed=seed),
    "tpe-univariate": lambda seed: TPESampler(seed=seed, multivariate=False),
    "cma-es": lambda seed: CmaEsSampler(seed=seed),
    "cma-es-popsize-5": lambda seed: CmaEsSampler(seed=seed, popsize=5),
}


def targets_reached(sampler: BaseSampler, function: int, instance: int) -> int:
    fn, minimum = bbobbenchmarks.instantiate(function, instance)

    def objective(trial: optuna.Trial) -> float:
        return float(fn(np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(DIM)])))

    study = optuna.create_study(sampler=sampler)
    study.optimize(objective, n_trials=TRIALS)
    return int(np.sum(study.best_value - minimum <= TARGETS))


def store(peers: list[str]) -> None:
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for name in peers:
        counts = [targets_reached(PEERS[name](seed), *run) for seed, run in enumerate(RUNS)]
        stored[name] = {"optuna": optuna.__version__, "targets_reached": counts}
        lines = (f"  {json.dumps(peer)}: {json.dumps(entry)}" for peer, entry in stored.items())
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(f"{name}: {np.mean(counts) / len(TARGETS):.3f}", flush=True)


def compare() -> None:
    samplers = (randjax_optuna.Sampler(seed=seed) for seed in range(len(RUNS)))
    ours = np.array([targets_reached(next(samplers), *run) for run in RUNS]) / len(TARGETS)
    print(f"randjax: {ours.mean():.3f}")
    for name, entry in json.loads(STORED.read_text()).items():
        theirs = np.array(entry["targets_reached"]) / len(TARGETS)
        print(
            f"{name} (Optuna {entry['optuna']}): {theirs.mean():.3f}; randjax is ahead in "
            f"{np.sum(ours > theirs)} runs of {len(RUNS)}, and behind in {np.sum(ours < theirs)}"
        )


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    if unknown := set(sys.argv[1:]) - set(PEERS):
        sys.exit(f"Unknown peers {sorted(unknown)}. Choose from {list(PEERS)}.")
    if sys.argv[1:]:
        store(sys.argv[1:])
    else:
        compare()
