"""A block of runs as one program: seeds on each device, times variants of a method."""

import dataclasses
import time
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from randjax.cache.drafts import Draft, draft
from randjax.cache.programs import CachedProgram, fetch
from randjax.compiler.blas import has_batched_lapack
from randjax.compiler.devices import full_precision
from randjax.compiler.options import FOR_SEEDS
from randjax.experiments.grid.subjects import Subject
from randjax.experiments.running.jobs import join_numbers
from randjax.experiments.running.trial import run_trial
from randjax.problems.functions import Family


@dataclasses.dataclass(frozen=True, kw_only=True)
class Shape:
    """All that a program is compiled for. `swept` marks the numbers that have the sweep's axis."""

    problem: Subject | Family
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


def prepare(shape: Shape, devices: tuple[Any, ...]) -> tuple[CachedProgram, float]:
    """Start compiling a block. Also gives the seconds that tracing it, or finding it, took."""
    started = time.perf_counter()
    is_plain = devices[0].platform == "cpu" and devices == (jax.local_devices()[0],)
    others = () if is_plain else devices
    program = fetch(_build, shape, others, devices=others)
    return program, time.perf_counter() - started


def _build(shape: Shape, devices: tuple[Any, ...]) -> Draft:
    """The block, for one CPU device if none is named. Its fact is whether it must run alone."""

    @full_precision()  # The instance and the scores need it, as the search does.
    def one_run(words: Any, numbers: list[Any], noise_numbers: list[Any], place: Any) -> Any:
        keys = jax.random.wrap_key_data(words, impl=shape.key_kind)
        if isinstance(shape.problem, Family):
            instance = shape.problem.instance(keys[0], shape.dim, place)
        else:
            instance = shape.problem.problem.instance(keys[0], shape.dim)
        return run_trial(
            instance,
            join_numbers(numbers, shape.method),
            join_numbers(noise_numbers, shape.noise),
            keys,
            budget=shape.budget,
            history=shape.history,
            repeats=shape.repeats,
            record=shape.record,
        )

    over_seeds = jax.vmap(one_run, (0, None, None, None))

    def block(*arguments: Any) -> dict[str, Any]:
        if not any(shape.swept):  # A vmap of one would only take time to trace.
            return jax.tree.map(lambda score: score[None], over_seeds(*arguments))
        sweep_axes = [0 if swept else None for swept in shape.swept]
        return jax.vmap(over_seeds, (None, sweep_axes, None, None))(*arguments)

    if len(devices) > 1:
        whole, seeds = PartitionSpec(), PartitionSpec("seeds")
        block = jax.shard_map(
            block,
            mesh=Mesh(np.array(devices), ("seeds",)),
            in_specs=(seeds, whole, whole, whole),
            out_specs=PartitionSpec(None, "seeds"),
            check_vma=False,
        )

    def arrays(skeleton: Any) -> list[jax.ShapeDtypeStruct]:
        return [leaf for leaf in skeleton[1] if isinstance(leaf, jax.ShapeDtypeStruct)]

    key = jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=shape.key_kind)))
    words = jax.ShapeDtypeStruct((shape.width * max(len(devices), 1), 3, *key.shape), np.uint32)
    numbers = [
        jax.ShapeDtypeStruct((shape.variants, *leaf.shape), leaf.dtype) if swept else leaf
        for leaf, swept in zip(arrays(shape.method), shape.swept, strict=True)
    ]
    found = draft(block, words, numbers, arrays(shape.noise), jax.ShapeDtypeStruct((), np.int32))
    on_cpu = not devices or devices[0].platform == "cpu"
    runs_alone = has_batched_lapack(found.text)
    return found._replace(facts=runs_alone, options=FOR_SEEDS if on_cpu else None)
