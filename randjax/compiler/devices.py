"""Where a program runs, and how precisely it multiplies matrices there."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax


@contextlib.contextmanager
def on_cpu() -> Iterator[Any]:
    """Compute on the CPU, which has float64 and no delay, unless JAX was told to leave it out."""
    try:
        device = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        device = jax.local_devices()[0]
    with jax.default_device(device):
        yield device


def targets_cpu() -> bool:
    """Whether what is traced now will run on a CPU, as within `on_cpu` on a machine with a GPU."""
    chosen = jax.default_device.value or jax.default_backend()
    return getattr(chosen, "platform", chosen) == "cpu"


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Multiply matrices with all their bits, unless the user has set JAX's default precision.

    A GPU otherwise rounds float32 factors to 11 bits, and a TPU to 8. That hides the small
    differences between values that a search goes by.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def core_count() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
