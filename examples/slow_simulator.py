"""Carry a slow simulator from a first call to an extended budget.

An oven's heat and a baking time decide how much of a batch is spoilt. Each simulated batch takes a
while, so the run uses worker processes and a checkpoint. Press Ctrl-C at any moment, and run the
script again: it continues from the folder `oven-checkpoint`. Delete the folder to start afresh.
"""

import time
from pathlib import Path

import jax
import numpy as np

import randjax

FOLDER = Path("oven-checkpoint")
FIRST_BUDGET, FULL_BUDGET = 40, 200


def spoilt_share(oven: dict[str, float], rng: np.random.Generator) -> float:
    """The mean loss of a batch whose pieces feel the heat unevenly."""
    time.sleep(0.02)
    heat = oven["heat"] + 8 * rng.standard_normal(200)
    raw = np.exp(-oven["minutes"] / 12 * np.exp((heat - 170) / 40))
    burnt = 1 - np.exp(-oven["minutes"] / 400 * np.exp((heat - 170) / 15))
    return float(np.mean(raw + burnt) + oven["minutes"] / 1000)


def tune(budget: int) -> randjax.Result:
    shown = 0

    def watch(progress: randjax.Progress) -> None:
        nonlocal shown
        if progress.evaluations >= shown + 20:
            shown = progress.evaluations
            print(f"  after {shown} batches: {progress.value:.3f}")

    return randjax.minimize(
        randjax.BlackBox(spoilt_share, workers=2, timeout=60),
        {"heat": 200.0, "minutes": 20.0},
        key=jax.random.key(0),
        budget=budget,
        bounds=({"heat": 100, "minutes": 5}, {"heat": 250, "minutes": 120}),
        checkpoint=FOLDER,
        callback=watch,
    )


def main() -> None:
    try:
        if not FOLDER.exists():
            print("A first look:", tune(FIRST_BUDGET), sep="\n")
        result = tune(FULL_BUDGET)
        print("With a larger budget, which repeats nothing:", result, sep="\n")
    except KeyboardInterrupt as interrupt:
        print("Stopped:", getattr(interrupt, "result", "before the first batch"), sep="\n")
        return
    evaluations = randjax.read_evaluations(FOLDER)
    print(evaluations.nsmallest(5, "value").to_string(index=False))
    assert len(evaluations) == result.evaluations <= FULL_BUDGET
    assert result.value < 0.16  # The best setting on a grid spoils 0.155.


if __name__ == "__main__":
    main()
