"""The sampler against Optuna's own, on the 24 BBOB functions in five dimensions.

A run's score is the share of 51 targets, log-spaced from 100 to 1e-8 above the minimum, that its
best trial reaches. Usage: python benchmark.py [instances] [sampler ...]
"""

import sys

import numpy as np
import optuna
import randjax_optuna
from cma import bbobbenchmarks

DIM, TRIALS = 5, 150
TARGETS = np.logspace(2, -8, 51)
SAMPLERS = {
    "randjax": lambda seed: randjax_optuna.Sampler(seed=seed),
    "tpe": lambda seed: optuna.samplers.TPESampler(seed=seed, multivariate=True),
    "cma-es": lambda seed: optuna.samplers.CmaEsSampler(seed=seed),
}


def score(sampler: str, function: int, instance: int) -> float:
    fn, minimum = bbobbenchmarks.instantiate(function, instance)

    def objective(trial: optuna.Trial) -> float:
        return float(fn(np.array([trial.suggest_float(f"x{i}", -5, 5) for i in range(DIM)])))

    study = optuna.create_study(sampler=SAMPLERS[sampler](instance))
    study.optimize(objective, n_trials=TRIALS)
    return float(np.mean(study.best_value - minimum <= TARGETS))


def main() -> None:
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    instances = range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 3))
    for sampler in sys.argv[2:] or SAMPLERS:
        scores = [np.mean([score(sampler, f, i) for f in range(1, 25)]) for i in instances]
        print(f"{sampler}: {np.mean(scores):.3f}, by instance {np.round(scores, 3)}", flush=True)


if __name__ == "__main__":
    main()
