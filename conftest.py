"""Settings for every test: a cache for this run alone, and a compiler that is quick.

Most tests spend far longer compiling a program than running it, so machine code is left
unoptimised. A test that computes much asks for the optimiser with `@pytest.mark.optimised`, and
`users_environment` starts a process with none of these compiler settings.
"""

import gc
import importlib.metadata
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import pytest

# On JAX 0.10, the older code generator is three times as quick when nothing is optimised, and each
# core already has a worker, so splitting a program among threads only adds work.
_FLAGS_FOR_0_10 = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
# Compiled programs take memory maps. Linux allows 65,530, and one test file may need most of them.
_MOST_MAPS = 12_000


def pytest_configure(config: pytest.Config) -> None:
    # A developer can name a folder, to keep compiled programs from one test run to the next.
    if "RANDJAX_TEST_CACHE" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="randjax-tests-", ignore_cleanup_errors=True)
        config.add_cleanup(folder.cleanup)
        os.environ["RANDJAX_TEST_CACHE"] = folder.name
    os.environ["XDG_CACHE_HOME"] = os.path.abspath(os.environ["RANDJAX_TEST_CACHE"])
    os.environ.pop("RANDJAX_CACHE", None)

    if importlib.metadata.version("jaxlib").startswith("0.10."):
        os.environ["XLA_FLAGS"] = f"{_FLAGS_FOR_0_10} {_users_flags()}".strip()
    _optimise(False)
    # Tracing makes many objects that last, so frequent searches for garbage find little.
    gc.set_threshold(50_000, 20, 20)


def _users_flags() -> str:
    return os.environ.get("XLA_FLAGS", "").removeprefix(_FLAGS_FOR_0_10).strip()


def _optimise(wanted: bool) -> None:
    """Switch the optimiser, for this process and for those that it starts."""
    jax.config.update("jax_disable_most_optimizations", not wanted)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(not wanted))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item: pytest.Item) -> None:
    _optimise(item.get_closest_marker("optimised") is not None)


@pytest.fixture
def users_environment() -> dict[str, str]:
    """The environment for a process that compiles as a user's does."""
    return os.environ | {"XLA_FLAGS": _users_flags(), "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}


@pytest.fixture(autouse=True, scope="module")
def _limit_compiled_programs() -> Iterator[None]:
    """Later files reuse what this one has traced and compiled, for as long as there is room."""
    yield
    maps = Path("/proc/self/maps")
    if not maps.exists() or maps.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
