"""A method's whole step as one program, from a buffer of words to the next.

It does not depend on the objective, so it is compiled once and kept.
"""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, UInt32

from randjax.core import transitions
from randjax.core.evaluation import rows_of
from randjax.core.state import Batch, State, flat_points
from randjax.drivers.host.packing import count_words, pack, unpack
from randjax.drivers.programs.effort import compile_quickly
from randjax.drivers.programs.forms import Form, take_apart
from randjax.drivers.programs.program import Draft, lower, outside_calls

T = TypeVar("T")
Words = UInt32[Array, " words"]

_MOST_WORDS_IN_ONE_KERNEL = 2048
_MOST_WORDS_COMPILED_QUICKLY = 2**16
_LIBRARY_CALLS = re.compile(r"stablehlo\.(convolution|custom_call|dot|fft|scatter|sort)")


class Parts(NamedTuple, Generic[T]):
    """The stretches of the buffer, in order.

    Attributes:
        news: Whether the search has ended, and its count of evaluations.
        points, mask, groups, streams: The next batch.
        free: Its rows that get a value without an evaluation, if any may.
        guide, distance: Under constraints, how to repair its points, and how far they moved.
        rows: The same as a JAX objective needs it, if there is one.
        memo: The rest of the batch.
        awaits_values: Whether the next step tells the method that batch's values. If not, it
            leaves the state as it is and fills in `entry`.
        entry: The state's entry for the history.
    """

    news: T
    points: T
    mask: T
    groups: T
    streams: T
    free: T
    guide: T
    distance: T
    rows: T
    memo: T
    awaits_values: T
    entry: T
    state: T
    plan: T


class Recipe(NamedTuple):
    """All that decides a step: the plan and the state less their values, and who it is for."""

    plan: Form
    plan_specs: tuple[Any, ...]
    state: Form
    state_specs: tuple[Any, ...]
    with_rows: bool

    def pack_state(self, state: State, xp: Any = jnp) -> Any:
        """The state as words. Arrays are grouped by dtype, so that `pack` needs few kernels."""
        arrays, order = take_apart(state)[1], self._order()
        return pack([arrays[i] for i in order], [self.state_specs[i] for i in order], xp)

    def unpack_state(self, words: Any) -> State:
        order = self._order()
        arrays = dict(zip(order, unpack(words, [self.state_specs[i] for i in order]), strict=True))
        return self.state.fill(arrays[i] for i in range(len(order)))

    def _order(self) -> list[int]:
        places: dict[Any, list[int]] = {}
        for place, spec in enumerate(self.state_specs):
            places.setdefault(spec.dtype, []).append(place)
        return [place for group in places.values() for place in group]


def make_step(recipe: Recipe) -> tuple[Callable[[Words, Words], Words], Parts[slice]]:
    """The function from the buffer and the batch's values to the next buffer, and its parts."""

    def restore(plan_words: Words, state_words: Words) -> tuple[Any, Any]:
        plan = recipe.plan.fill(unpack(plan_words, recipe.plan_specs))
        return plan, recipe.unpack_state(state_words)

    like: list[Any] = []

    @jax.jit
    def propose(plan_words: Words, state_words: Words) -> Words:
        plan, state = restore(plan_words, state_words)
        batch = transitions.propose(plan.algorithm, plan.search_key(state.steps), state, True)
        shown = (
            (plan.finished(state), state.evaluations),
            flat_points(state, batch),
            batch.mask,
            None if batch.groups is None else batch.groups.astype(jnp.int32),
            batch.streams,
            batch._free,
            batch.guide,
            batch.distance,
            rows_of(plan.noise_key(state.steps), state, batch) if recipe.with_rows else None,
            (batch.memo, batch._whole),
            True,
        )
        shown = jax.tree.map(jnp.asarray, shown)
        like[:] = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shown)
        return pack(shown)

    given = recipe.state_specs, recipe.plan_specs
    propose.eval_shape(*(words_spec(count_words(specs)) for specs in reversed(given)))
    (size, dim), dtype = like[1].shape, like[1].dtype
    specs = Parts(*like, entry_spec(dim, dtype), *given)  # type: ignore[call-arg]
    ends = itertools.accumulate(map(count_words, specs), initial=0)
    at = Parts(*itertools.starmap(slice, itertools.pairwise(ends)))

    def absorb(words: Words, values: Words) -> Words:
        plan, state = restore(words[at.plan], words[at.state])
        points, mask, groups, streams, free, (memo, whole) = (
            unpack(words[getattr(at, name)], getattr(specs, name))
            for name in ("points", "mask", "groups", "streams", "free", "memo")
        )
        batch = Batch(plan.layout.unflatten(points), mask=mask, groups=groups, streams=streams)
        batch = dataclasses.replace(batch, memo=memo, _whole=whole if size > 1 else True)
        if free is not None or plan.layout.markers:
            batch = dataclasses.replace(batch, _flat=points, _free=free)
        if plan.task.constrained:
            guide, distance = unpack(words[at.guide.start :], (specs.guide, specs.distance))
            batch = dataclasses.replace(batch, guide=guide, distance=distance)
        state, _ = transitions.absorb(plan.algorithm, state, batch, values.view(dtype))
        return jnp.concatenate([words[at.entry], recipe.pack_state(state)])

    def look(words: Words, values: Words) -> Words:
        plan, state = restore(words[at.plan], words[at.state])
        return jnp.concatenate([pack(plan.checkpoint(state), specs.entry), words[at.state]])

    def step(words: Words, values: Words) -> Words:
        later = jax.lax.cond(words[at.awaits_values.start] != 0, absorb, look, words, values)
        state_words = later[count_words(specs.entry) :]
        return jnp.concatenate([propose(words[at.plan], state_words), later, words[at.plan]])

    return step, at


def words_spec(count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count,), np.uint32)


def entry_spec(dim: int, dtype: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in ((dim,), (), ()))


def build_step(recipe: Recipe) -> Draft:
    """The step, whose facts are the buffer's parts."""
    step, at = make_step(recipe)
    size, dtype = at.mask.stop - at.mask.start, recipe.plan.fill(recipe.plan_specs).task.dtype
    arguments = words_spec(at.plan.stop), words_spec(size * dtype.itemsize // 4)
    jitted = jax.jit(step)
    plain = whole = lower(jitted, *arguments)
    text = plain.as_text()

    def as_one_kernel(*arguments: Words) -> Words:
        """Otherwise XLA hands dozens of tiny kernels to its threads, at more than their cost."""
        return set_xla_metadata(jitted(*arguments), xla_cpu_small_call="true", inlineable="false")

    if at.plan.stop <= _MOST_WORDS_IN_ONE_KERNEL and not _LIBRARY_CALLS.search(text):
        whole = lower(as_one_kernel, *arguments)
    is_small = at.plan.stop <= _MOST_WORDS_COMPILED_QUICKLY
    compile_: Any = compile_quickly if is_small else jax.stages.Lowered.compile

    def compile_either() -> jax.stages.Compiled:
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            return compile_(whole)
        return compile_(plain)

    return Draft(compile_either, at, outside_calls(text))
