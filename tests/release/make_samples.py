"""Store what a release leaves on disk: journals, snapshots, states, a study and a results folder.

Each folder in `samples` is named after the commit that wrote it. They must never be made again:
they stand for the files that users hold. After a release, run this file with that release
installed and a new folder as its argument.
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

BUDGET, HISTORY = 160, 4
X0 = [3.0, -0.5]
OPEN, BOUNDED, SCALED = {}, {"bounds": (-4, 6)}, {"scale": 0.5}

# Each case's method, and its options. The simulator is noisy for every other case.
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
    "auto_evolving": (lambda: "auto", BOUNDED),
    "trust_region": (lambda: "trust_region", OPEN),
}
# `auto` begins an evolution only if it has many evaluations left.
BUDGETS = dict.fromkeys(CASES, BUDGET) | {"auto_evolving": 1500}
# These are also stored after they have run to their end.
FINISHED = ["auto", "auto_bounded", "cma_es", "matyas", "nelder_mead", "spsa", "trust_region"]


def algorithm(case):
    method = CASES[case][0]()
    return randjax.make(method) if isinstance(method, str) else method


def minimize(case, fn, folder, **options):
    options |= {"method": algorithm(case), "checkpoint": folder, **CASES[case][1]}
    return randjax.minimize(fn, X0, key=jax.random.key(0), budget=BUDGETS[case], **options)


def noisy_bowl(x, key):
    return jnp.sum((x - 1) ** 2) + 0.01 * jax.random.normal(key)


def simulator(case, calls, killed_after=None):
    """A `BlackBox` that lists its calls."""

    def exact(x):
        if len(calls) == killed_after:
            raise KeyboardInterrupt
        calls.append(x)
        return np.sum((x - 1) ** 2) + np.sum(np.sin(x) ** 4)

    def noisy(x, rng):
        return exact(x) + 0.01 * rng.normal()

    return randjax.BlackBox(noisy if list(CASES).index(case) % 2 else exact)


def open_study(folder):
    x0 = {
        "rate": randjax.Real(0.01, lower=1e-4, upper=1, log=True),
        "trays": randjax.Integer(3, lower=1, upper=20),
        "gas": randjax.Choice(["air", "argon"]),
    }
    settings = {"key": jax.random.key(0), "budget": 50, "workers": 3, "checkpoint": folder}
    return randjax.Study(x0, constraints=overload, **settings)


def overload(x):
    return x["rate"] * x["trays"] - 0.5


def oven(x):
    return np.log10(10 * x["rate"]) ** 2 + (x["trays"] - 8) ** 2 / 20 + (x["gas"] == "air")


def compare(folder, methods=("auto", "cma_es", "matyas", "spsa", "trust_region"), seeds=3):
    settings = {"dims": 2, "budget": 60, "history": 8, "noise": "gaussian:0.1"}
    return randjax.compare(list(methods), "sphere", seeds=seeds, out=folder, **settings)


def write(path, **facts):
    path.write_text(json.dumps(facts, default=lambda array: array.tolist()) + "\n")


def store_killed(case, folder):
    from randjax.drivers.compiled import segments

    with contextlib.suppress(KeyboardInterrupt):
        minimize(case, simulator(case, [], BUDGETS[case] // 2), folder / "black_box")

    def keep(state, name, facts):
        randjax.save_state(folder / name, state)
        counts = {"evaluations": state.evaluations, "steps": state.steps}
        answer = algorithm(case).recommend(state)
        write(folder / facts, answer=answer, **counts, best_value=state.best_value)

    def save_until_halfway(path, progress):
        randjax.save_state(path, progress)
        state = progress["state"]
        if state.evaluations > 0 and not (folder / "early.npz").exists():
            keep(state, "early.npz", "early.json")
        if state.evaluations >= 0.35 * BUDGETS[case]:
            keep(state, "saved.npz", "facts.json")
            raise KeyboardInterrupt

    # With a callback the run pauses after every batch, and with no interval it saves each time.
    killing = mock.patch.multiple(segments, save_state=save_until_halfway, _SECONDS_PER_SEGMENT=-1)
    with killing, contextlib.suppress(KeyboardInterrupt):
        minimize(case, noisy_bowl, folder / "compiled", history=HISTORY, callback=lambda _: None)


def store_finished(case, folder):
    runs = {
        "black_box": minimize(case, simulator(case, []), folder / "black_box"),
        "compiled": minimize(case, noisy_bowl, folder / "compiled", history=HISTORY),
    }
    for name, result in runs.items():
        fields = "x", "value", "evaluations"
        write(folder / f"{name}.json", **{field: getattr(result, field) for field in fields})


def store_study(folder):
    study = open_study(folder / "checkpoint")
    for _ in range(10):
        for trial in reversed([study.ask() for _ in range(3)]):
            if trial.number not in (8, 29, 30):
                study.tell(trial, oven(trial.x))
    write(folder / "facts.json", pending={trial.number: trial.x for trial in study.pending})


def store_results(folder):
    columns = ["method", "seed", "evaluations", "value", "regret"]
    compare(folder).frame[columns].to_csv(folder.with_suffix(".csv"), index=False)
    for path in folder.iterdir():
        if path.name not in ("cells", "manifest.json"):
            path.unlink()


if __name__ == "__main__":
    root = Path(sys.argv[1])
    for name in sys.argv[2:] or [*CASES, "study", "results"]:
        if name in CASES:
            store_killed(name, root / name)
        if name in FINISHED:
            store_finished(name, root / name / "finished")
        if name in ("study", "results"):
            (store_study if name == "study" else store_results)(root / name)
