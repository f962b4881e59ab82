"""Store a killed `BlackBox` run, a killed JAX run and a saved state for every method.

The samples were made by running this file with randjax 0.1.0 installed. They must never be made
again: they stand for the files that users hold.
"""

import contextlib
import json
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import randjax

BUDGET, KILLED_AFTER, HISTORY = 160, 80, 4
X0 = [3.0, -0.5]
OPEN, BOUNDED, SCALED = {}, {"bounds": (-4, 6)}, {"scale": 0.5}

# Each case's method, and its options.
CASES = {
    "adaptive_matyas": (lambda: "adaptive_matyas", OPEN),
    "auto": (lambda: "auto", OPEN),
    "auto_bounded": (lambda: "auto", BOUNDED),
    "cma_es": (lambda: "cma_es", BOUNDED),
    "halton_search": (lambda: "halton_search", BOUNDED),
    "hqmc": (lambda: "hqmc", BOUNDED),
    "kernel_sa": (lambda: "kernel_sa", SCALED),
    "kiefer_wolfowitz": (lambda: "kiefer_wolfowitz", BOUNDED),
    "koplyk": (lambda: "koplyk", BOUNDED),
    "matyas": (lambda: "matyas", SCALED),
    "nelder_mead": (lambda: "nelder_mead", OPEN),
    "random_search": (lambda: "random_search", OPEN),
    "spsa": (lambda: "spsa", OPEN),
    "tikhomirov": (lambda: "tikhomirov", BOUNDED),
    "upls": (lambda: "upls", BOUNDED),
    "chain": (lambda: randjax.chain("random_search", "nelder_mead", shares=[1, 4]), BOUNDED),
    "replicate": (lambda: randjax.replicate("cma_es", runs=2), OPEN),
    "restart": (lambda: randjax.restart("spsa", evaluations=50), BOUNDED),
}


def algorithm(case):
    method = CASES[case][0]()
    return randjax.make(method) if isinstance(method, str) else method


def minimize(case, fn, folder, **options):
    options |= {"method": algorithm(case), "checkpoint": folder, **CASES[case][1]}
    return randjax.minimize(fn, X0, key=jax.random.key(0), budget=BUDGET, **options)


def noisy_bowl(x, key):
    return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)


def simulator(case, calls, killed_after=None):
    """A `BlackBox` that lists its calls. It is noisy for every other case."""

    def exact(x):
        if len(calls) == killed_after:
            raise KeyboardInterrupt
        calls.append(x)
        return np.sum((x - 1) ** 2) + np.sum(np.sin(x) ** 4)

    def noisy(x, rng):
        return exact(x) + 0.01 * rng.normal()

    return randjax.BlackBox(noisy if list(CASES).index(case) % 2 else exact)


def store(case, folder):
    from randjax.drivers import segments

    with contextlib.suppress(KeyboardInterrupt):
        minimize(case, simulator(case, [], KILLED_AFTER), folder / "black_box")

    def save_until_halfway(path, progress):
        randjax.save_state(path, progress)
        state = progress["state"]
        randjax.save_state(folder / "saved.npz", state)
        if state.evaluations >= 0.35 * BUDGET:
            facts = {
                "answer": algorithm(case).recommend(state).tolist(),
                "evaluations": int(state.evaluations),
                "steps": int(state.steps),
                "best_value": float(state.best_value),
            }
            (folder / "facts.json").write_text(json.dumps(facts) + "\n")
            raise KeyboardInterrupt

    killing = mock.patch.object(segments, "save_state", save_until_halfway)
    with killing, contextlib.suppress(KeyboardInterrupt):
        minimize(case, noisy_bowl, folder / "compiled", history=HISTORY)


if __name__ == "__main__":
    for name in sys.argv[2:] or CASES:
        store(name, Path(sys.argv[1]) / name)
