"""A job on a compiled problem, cut into blocks that fit the devices and the memory."""

import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from randjax.cache.functions import cached
from randjax.checks.sizes import available_memory, spell_size
from randjax.experiments.grid.cells import Runs
from randjax.experiments.running.block import Shape, prepare
from randjax.experiments.running.jobs import Job, Part, split_numbers
from randjax.experiments.running.trial import seed_keys

# XLA rounds differently for each shape, so a CPU always gets blocks of one width, however many
# seeds and devices there are. This width fits the cache, and wider blocks gain little.
CPU_WIDTH = 128
_CPU_COORDINATES = 2**15
_CPU_VARIANTS = 8
# A first guess at a run's memory, in points beyond its history. The compiler corrects it.
_WORKING_POINTS = 32
_one_compiles = threading.Lock()


class Program:
    """Runs a job on a compiled problem. The constructor traces, and another thread compiles."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._numbers = {label: split_numbers(method)[0] for label, method in job.sweep.items()}
        self._noise_numbers = split_numbers(job.noise)[0]
        itemsize = job.protocol.dtype(job.subject).itemsize
        self._trace(job.dim * itemsize * (2 * job.protocol.history + _WORKING_POINTS))

    @property
    def is_compiled(self) -> bool:
        return self._program.is_ready

    def fit_memory(self) -> int:
        """Narrow the blocks until they fit the limit. Returns how many may run at once."""
        limit = self._job.protocol.memory
        while True:
            size, runs = self._block_bytes(), self._shape.width * self._shape.variants
            if size <= limit or runs == 1:
                break
            self._trace(size / runs)
        on_cpu = self._devices[0].platform == "cpu"
        if on_cpu and size > available_memory():
            raise MemoryError(
                f"One run needs {spell_size(size)}, and there is {spell_size(available_memory())}."
            )
        runs_alone = self._program.facts
        side_by_side = on_cpu and not runs_alone
        return max(int(limit // size), 1) if side_by_side else 1

    def blocks(self) -> Iterator[Callable[[], list[Part]]]:
        """The job's work, as calls that may run in any thread."""
        shape, methods = self._shape, self._job.methods
        for first in range(0, len(methods), shape.variants):
            labels = methods[first : first + shape.variants]
            numbers = self._stack(labels)
            for piece in self._job.split(shape.width * len(self._devices)):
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
        self._shape = Shape(
            problem=job.subject if job.family is None else job.family[0],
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
        )
        self._devices = tuple(devices[: math.ceil(len(job.seeds) / width)])
        self._program, self._seconds_tracing = prepare(self._shape, self._devices)

    def _block_bytes(self) -> int:
        usage: Any = self._program.run.memory_analysis()
        return 1 if usage is None else usage.temp_size_in_bytes + usage.output_size_in_bytes

    def _stack(self, labels: list[str]) -> list[Any]:
        padded = labels + labels[-1:] * (self._shape.variants - len(labels))
        columns = zip(*(self._numbers[label] for label in padded), strict=True)
        return [np.stack(c) if s else c[0] for c, s in zip(columns, self._shape.swept, strict=True)]

    def _run(self, block: Job, numbers: list[Any]) -> list[Part]:
        shape, count = self._shape, len(block.seeds)
        seeds = np.pad(block.seeds, (0, shape.width * len(self._devices) - count), "edge")
        try:
            with jax.enable_x64(shape.x64):
                words = self._key_words(seeds)
                place = np.int32(block.family[1] if block.family else 0)
                compiled, started = self._program.run, time.perf_counter()
                scores = jax.device_get(compiled(words, numbers, self._noise_numbers, place))
        except Exception as error:
            return block.failure(error)
        share = (time.perf_counter() - started) / (count * len(block.methods))
        compiling = self._seconds_tracing + self._program.seconds
        times: dict[str, Any] = {
            "compile_seconds": np.full(count, compiling, np.float32),
            "run_seconds": np.full(count, share, np.float32),
        }

        def runs_of(variant: int) -> Runs:
            return Runs(block.seeds, **jax.tree.map(lambda v: v[variant, :count], scores), **times)

        return [(block.cell(label), runs_of(i)) for i, label in enumerate(block.methods)]

    def _key_words(self, seeds: Any) -> np.ndarray:
        protocol = self._job.protocol
        with _one_compiles:
            words = np.array(protocol.key_words, np.uint32)
            return np.asarray(_seed_words(words, protocol.key_kind, seeds))


@cached
def _seed_words(words: Any, kind: str, seeds: Any) -> Any:
    return jax.random.key_data(seed_keys(jax.random.wrap_key_data(words, impl=kind), seeds))


def _devices() -> list[Any]:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def _even_share(count: int, most: int) -> int:
    """The size of the fewest, most nearly equal blocks that hold `count`."""
    return math.ceil(count / math.ceil(count / most))
