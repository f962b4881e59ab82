"""Interleaved timing, and the tables that the speed benchmarks print."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def rosenbrock(x: Float[Array, " d"]) -> Float[Array, ""]:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def seconds(work: Callable[[], Any]) -> float:
    started = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - started


def interleave(contestants: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds of each contestant. They take turns, after one untimed round."""
    times = [{name: seconds(work) for name, work in contestants.items()} for _ in range(rounds + 1)]
    return {name: statistics.median(row[name] for row in times[1:]) for name in contestants}


def compile_afresh(fn: Callable[..., Any], *args: Any) -> Callable[[], float]:
    """Compile `fn` from cold. The result runs it on `args`, and sums its last output: a count."""
    jax.clear_caches()
    program = jax.jit(fn).lower(*args).compile()
    return lambda: float(np.asarray(jax.block_until_ready(program(*args))[-1]).sum())


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print(flush=True)


def describe_machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    lines = cpu_info.read_text().splitlines() if cpu_info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return (
        f"{next(names, platform.processor())}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__} on {jax.default_backend()}"
    )
