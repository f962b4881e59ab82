"""What a command needs before it works: numbers, the compilation cache and a cluster."""

import atexit
import contextlib
import gc
import logging
import math
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor

_CONNECT_SECONDS = 10
_SHORTEST_COMPILE_KEPT = 0.1
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def check_target(target: float | None) -> None:
    if target is not None and not math.isfinite(target):
        raise ValueError(f"--target needs a finite number, got {target}.")


@contextlib.contextmanager
def rare_collections() -> Iterator[None]:
    """Importing and tracing make many lasting objects, which Python would keep searching."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)  # It would search them all once more on its way out.
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def keep_compiled_programs() -> None:
    """Point JAX's persistent cache at the user's cache folder, unless JAX has its own setting."""
    import jax

    from randjax.cache import store

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is not None:
        return
    if not settings["jax_enable_compilation_cache"]:
        return
    folder = store.cache_folder("jax")
    if folder is None or not os.access(folder, os.W_OK):
        return
    atexit.register(store.trim, folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_COMPILE_KEPT)


@contextlib.contextmanager
def connect(address: str) -> Iterator[Executor]:
    """An executor on a Dask cluster."""
    try:
        import dask
        import distributed
    except ImportError:
        raise ImportError("--scheduler needs Dask: install randjax with its dask extra.") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    # Dask's own setting holds if the user made one.
    timeout = dask.config.get("distributed.comm.timeouts.connect")
    is_set = "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT" in os.environ
    try:
        client = distributed.Client(
            address, timeout=timeout if is_set else _CONNECT_SECONDS, set_as_default=False
        )
    except (OSError, ValueError) as error:
        raise OSError(f"--scheduler: no Dask scheduler answers at {address} ({error}).") from error
    with client:
        if not client.nthreads():
            warnings.warn(f"The cluster at {address} has no worker yet; waiting.", stacklevel=1)
        yield client.get_executor(pure=False)
