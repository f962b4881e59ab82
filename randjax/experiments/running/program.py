"""The compiled program of a job: one block of seeds on each device, times a block of a sweep."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from randjax.experiments.grid.capacity import machine_memory, spell_size
from randjax.experiments.grid.cells import Runs
from randjax.experiments.grid.subjects import Subject
from randjax.experiments.running.jobs import Job, Part, join_numbers, split_numbers
from randjax.experiments.running.trial import run_trial, seed_keys

# XLA rounds differently for each shape, so a CPU always gets blocks of one width, however many
# seeds and devices there are. This width fits the cache, and wider blocks gain little.
CPU_WIDTH = 128
_CPU_COORDINATES = 2**15
_CPU_VARIANTS = 8
# A first guess at a run's memory, in points beyond its history. The compiler corrects it.
_WORKING_POINTS = 32


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Shape:
    """All that a program is compiled for. `swept` marks the numbers that have the sweep's axis."""

    subject: Subject
    dim: int
    budget: int
    history: int
    repeats: int
    record: tuple[str, ...]
    x64: bool
    key_kind: str
    method: Hashable
    noise: Hashable
    swept: tuple[bool, ...]
    variants: int
    width: int
    devices: tuple[Any, ...]


class _Executable:
    """A traced program that the first thread to need it compiles.

    Attributes:
        seconds: What tracing it took, and then compiling too.
    """

    def __init__(self, lowered: jax.stages.Lowered, seconds: float) -> None:
        self._lock = threading.Lock()
        self._lowered = lowered
        self._compiled: jax.stages.Compiled | None = None
        self.seconds = seconds
        self.calls_lapack = "@lapack_" in lowered.as_text()

    def get(self) -> jax.stages.Compiled:
        with self._lock:
            if self._compiled is None:
                started = time.perf_counter()
                self._compiled = self._lowered.compile()
                self.seconds += time.perf_counter() - started
            return self._compiled


class Program:
    """Runs a job on a compiled problem. The constructor traces; `compile` may run in a thread."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._numbers = {label: split_numbers(method)[0] for label, method in job.sweep.items()}
        self._noise_numbers = split_numbers(job.noise)[0]
        itemsize = job.protocol.dtype(job.subject).itemsize
        self._trace(job.dim * itemsize * (2 * job.protocol.history + _WORKING_POINTS))

    def compile(self) -> None:
        """Compile now rather than at first use."""
        self._executable.get()

    def fit_memory(self) -> int:
        """Narrow the blocks until they fit the limit. Returns how many may run at once."""
        limit = self._job.protocol.memory
        while True:
            size, runs = self._block_bytes(), self._shape.width * self._shape.variants
            if size <= limit or runs == 1:
                break
            self._trace(size / runs)
        on_cpu = self._shape.devices[0].platform == "cpu"
        if on_cpu and size > machine_memory():
            raise MemoryError(
                f"One run needs {spell_size(size)}, and there is {spell_size(machine_memory())}."
            )
        # Batched LAPACK calls from several blocks can occupy all of XLA's threads and deadlock.
        side_by_side = on_cpu and not self._executable.calls_lapack
        return max(int(limit // size), 1) if side_by_side else 1

    def blocks(self) -> Iterator[Callable[[], list[Part]]]:
        """The job's work, as calls that may run in any thread."""
        shape, methods = self._shape, self._job.methods
        for first in range(0, len(methods), shape.variants):
            labels = methods[first : first + shape.variants]
            numbers = self._stack(labels)
            for piece in self._job.split(shape.width * len(shape.devices)):
                block = dataclasses.replace(piece, methods=labels)
                yield functools.partial(self._run, block, numbers)

    def _trace(self, bytes_per_run: float) -> None:
        job, protocol = self._job, self._job.protocol
        columns = zip(*self._numbers.values(), strict=True)
        # Numbers that all variants share stay unbatched, and so do the counters that follow them.
        swept = tuple(any(not np.array_equal(c[0], other) for other in c[1:]) for c in columns)
        devices = _devices()
        fitting = max(int(protocol.memory // bytes_per_run), 1)
        if devices[0].platform == "cpu":
            # Padding is cheap on a test function, but the user's own may be costly.
            wanted = CPU_WIDTH if job.subject.registered else 2 * job.seed_count - 1
            widest = min(CPU_WIDTH, wanted, fitting, max(_CPU_COORDINATES // job.dim, 1))
            width = 2 ** int(math.log2(widest))
            most_variants = min(_CPU_VARIANTS, fitting // width)
        else:
            width = _even_share(math.ceil(job.seed_count / len(devices)), fitting)
            most_variants = fitting // width
        self._shape = _Shape(
            subject=job.subject,
            dim=job.dim,
            budget=protocol.budget.at(job.dim),
            history=protocol.history,
            repeats=protocol.repeats,
            record=protocol.record,
            x64=protocol.x64,
            key_kind=protocol.key_kind,
            method=split_numbers(job.sweep[job.methods[0]])[1],
            noise=split_numbers(job.noise)[1],
            swept=swept,
            variants=_even_share(len(job.sweep), most_variants) if any(swept) else 1,
            width=width,
            devices=tuple(devices[: math.ceil(len(job.seeds) / width)]),
        )
        self._executable = _lower(self._shape)

    def _block_bytes(self) -> int:
        usage: Any = self._executable.get().memory_analysis()
        return 1 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes

    def _stack(self, labels: list[str]) -> list[Any]:
        padded = labels + labels[-1:] * (self._shape.variants - len(labels))
        columns = zip(*(self._numbers[label] for label in padded), strict=True)
        return [np.stack(c) if s else c[0] for c, s in zip(columns, self._shape.swept, strict=True)]

    def _run(self, block: Job, numbers: list[Any]) -> list[Part]:
        shape, count = self._shape, len(block.seeds)
        seeds = np.pad(block.seeds, (0, shape.width * len(shape.devices) - count), "edge")
        try:
            with jax.enable_x64(shape.x64):
                words = np.asarray(_key_words(self._key, seeds))
                compiled, started = self._executable.get(), time.perf_counter()
                scores = jax.device_get(compiled(words, numbers, self._noise_numbers))
        except Exception as error:
            return block.failure(error)
        share = (time.perf_counter() - started) / (count * len(block.methods))
        times: dict[str, Any] = {
            "compile_seconds": np.full(count, self._executable.seconds, np.float32),
            "run_seconds": np.full(count, share, np.float32),
        }

        def runs_of(variant: int) -> Runs:
            return Runs(block.seeds, **jax.tree.map(lambda v: v[variant, :count], scores), **times)

        return [(block.cell(label), runs_of(i)) for i, label in enumerate(block.methods)]

    @functools.cached_property
    def _key(self) -> Any:
        return self._job.protocol.key


@jax.jit
def _key_words(key: Any, seeds: Any) -> Any:
    return jax.random.key_data(seed_keys(key, seeds))


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _even_share(count: int, most: int) -> int:
    """The size of the fewest, most nearly equal blocks that hold `count`."""
    return math.ceil(count / math.ceil(count / most))


@functools.lru_cache(maxsize=64)
def _lower(shape: _Shape) -> _Executable:
    def one_run(words: Any, numbers: list[Any], noise_numbers: list[Any]) -> dict[str, Any]:
        keys = jax.random.wrap_key_data(words, impl=shape.key_kind)
        return run_trial(
            shape.subject.problem.instance(keys[0], shape.dim),
            join_numbers(numbers, shape.method),
            join_numbers(noise_numbers, shape.noise),
            keys,
            budget=shape.budget,
            history=shape.history,
            repeats=shape.repeats,
            record=shape.record,
        )

    over_seeds = jax.vmap(one_run, (0, None, None))

    def block(*arguments: Any) -> dict[str, Any]:
        if not any(shape.swept):  # A vmap of one would only take time to trace.
            return jax.tree.map(lambda score: score[None], over_seeds(*arguments))
        sweep_axes = [0 if swept else None for swept in shape.swept]
        return jax.vmap(over_seeds, (None, sweep_axes, None))(*arguments)

    if len(shape.devices) > 1:
        whole, seeds = PartitionSpec(), PartitionSpec("seeds")
        block = jax.shard_map(
            block,
            mesh=Mesh(np.array(shape.devices), ("seeds",)),
            in_specs=(seeds, whole, whole),
            out_specs=PartitionSpec(None, "seeds"),
            check_vma=False,
        )

    def arrays(skeleton: Any) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in skeleton[1] if isinstance(leaf, jax.ShapeDtypeStruct)]

    key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=shape.key_kind)))
    words = jax.ShapeDtypeStruct((shape.width * len(shape.devices), 3, *key.shape), np.uint32)
    numbers = [
        jax.ShapeDtypeStruct((shape.variants, *leaf.shape), leaf.dtype) if swept else leaf
        for leaf, swept in zip(arrays(shape.method), shape.swept, strict=True)
    ]
    started = time.perf_counter()
    lowered = jax.jit(block).lower(words, numbers, arrays(shape.noise))
    return _Executable(lowered, time.perf_counter() - started)
