"""Check every method and estimator on JAX's default device against the CPU, and time both.

    python benchmarks/accelerator.py [--only NAME ...] [--seeds N]

The exit status is 1 if a check fails. Devices round differently, and one changed comparison sends
a search another way. So a method is checked by a rank test on its values, not seed by seed.
"""

import argparse
import functools
import sys
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats
from timing import describe_machine, interleave, print_table, seconds

import randjax

DIM, BUDGET, WIDTH, DIRECTIONS = 10, 1000, 256, 64
LEAST_P_VALUE, MOST_RELATIVE_ERROR = 1e-4, 0.01
HEADER = ["Name", "Check", "Passed", "Compiling, s", "Running, ms", "On the CPU, ms"]
MATRIX = np.eye(DIM, dtype=np.float32) + np.tri(DIM, dtype=np.float32) / DIM


def search(method: str, seeds: int, key: PRNGKeyArray) -> Array:
    """Each seed's final value. The residuals cancel, so a rounded matrix product would show."""

    def run(key: PRNGKeyArray) -> Array:
        options: dict[str, Any] = {"budget": BUDGET, "method": method, "bounds": (-2, 2)}
        return randjax.minimize(misfit, jnp.zeros(DIM), key=key, **options).value

    def misfit(x: Array) -> Array:
        return jnp.sum((MATRIX @ x - 1) ** 2)

    return jax.vmap(run)(jax.random.split(key, seeds))


def estimate(estimator: str, key: PRNGKeyArray) -> Array:
    inputs, weights = jax.random.normal(key, (2, WIDTH, WIDTH)) / WIDTH**0.5

    def loss(weights: Array) -> Array:
        return jnp.mean(jnp.tanh(1 + jnp.matmul(inputs, weights, precision="highest")[0]))

    options: dict[str, Any] = {"estimator": estimator, "directions": DIRECTIONS, "radius": 0.5}
    return randjax.grad(loss, **options)(weights, key=key)


def same_values(found: np.ndarray, expected: np.ndarray) -> tuple[str, bool]:
    p_value = stats.mannwhitneyu(found, expected).pvalue
    medians = f"median {np.median(found):.2g}, on the CPU {np.median(expected):.2g}"
    # Near the minimum the values are all rounding error, which may differ.
    are_exact = max(np.median(found), np.median(expected)) < 1e-9
    return medians, bool(np.isfinite(found).all() and (p_value > LEAST_P_VALUE or are_exact))


def same_gradient(found: np.ndarray, expected: np.ndarray) -> tuple[str, bool]:
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    return f"relative difference {error:.1g}", bool(error < MOST_RELATIVE_ERROR)


def compiled_for(device: Any, fn: Callable[..., Array]) -> Callable[[], Array]:
    with jax.default_device(device):
        key = jax.device_put(jax.random.key(0), device)
        return functools.partial(jax.jit(fn).lower(key).compile(), key)


def row(name: str, fn: Callable[..., Array], check: Callable[..., tuple[str, bool]]) -> list[str]:
    programs = {"cpu": compiled_for(jax.devices("cpu")[0], fn)}
    compiling = seconds(lambda: programs.update(default=compiled_for(jax.devices()[0], fn)))
    finding, passed = check(np.asarray(programs["default"]()), np.asarray(programs["cpu"]()))
    times = interleave(programs, rounds=3)
    running = (f"{1000 * times[place]:.1f}" for place in ("default", "cpu"))
    return [name, finding, "yes" if passed else "NO", f"{compiling:.1f}", *running]


def host_row() -> list[str]:
    """It must come first, while nothing has been put on the device."""
    box, key = randjax.BlackBox(lambda x: x @ x), np.zeros(2, np.uint32)
    randjax.minimize(box, np.ones(2), key=key, budget=50, method="matyas")
    usage = jax.devices()[0].memory_stats()
    if usage is None:
        return ["BlackBox", "the device does not report its memory", "", "", "", ""]
    taken = usage["peak_bytes_in_use"]
    return ["BlackBox", f"{taken} bytes on the device", "NO" if taken else "yes", "", "", ""]


def main() -> None:
    entries = metadata.distribution("randjax").entry_points
    methods, estimators = (
        sorted(entries.select(group=f"randjax.{group}").names)
        for group in ("algorithms", "estimators")
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=sorted({*methods, *estimators}))
    parser.add_argument("--seeds", type=int, default=256)
    options = parser.parse_args()
    cases = [(it, functools.partial(search, it, options.seeds), same_values) for it in methods]
    cases += [(it, functools.partial(estimate, it), same_gradient) for it in estimators]
    chosen = [case for case in cases if options.only is None or case[0] in options.only]

    print(f"{describe_machine()} ({jax.devices()[0].device_kind})", end="\n\n")
    rows = [host_row()]
    for case in chosen:
        print(case[0], file=sys.stderr, flush=True)
        rows.append(row(*case))
    print_table(HEADER, rows)
    sys.exit(any(passed == "NO" for _, _, passed, *_ in rows))


if __name__ == "__main__":
    main()
