"""A run as one buffer of words: the next batch, the state and the plan."""

import dataclasses
import itertools
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from randjax.cache.forms import Form, take_apart
from randjax.compiler.packing import count_words, pack, repack, unpack
from randjax.core import transitions
from randjax.core.evaluation import rows_of
from randjax.core.state import Batch, State, flat_points
from randjax.core.trees import cast_floats
from randjax.drivers.plan import Plan

T = TypeVar("T")
Words = UInt32[Array, " words"]


class Parts(NamedTuple, Generic[T]):
    """The stretches of the buffer, in order.

    Attributes:
        piece: Of the method's update, the one that is due before the step. 0 if none is.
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

    piece: T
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

    def pack_state(self, state: State) -> np.ndarray:
        """The state as words, in NumPy."""
        return pack(self._grouped(take_apart(state)[1]), self._grouped(self.state_specs), np)

    def repack_state(self, words: Words, before: State, after: State) -> list[Words]:
        """`after` as stretches of words, given those that `before` was unpacked from."""
        leaves = take_apart(before)[1], take_apart(after)[1], self.state_specs
        return repack(words, *map(self._grouped, leaves))

    def unpack_state(self, words: Any) -> State:
        places = self._grouped(range(len(self.state_specs)))
        arrays = dict(zip(places, unpack(words, self._grouped(self.state_specs)), strict=True))
        return self.state.fill(arrays[i] for i in range(len(places)))

    def _grouped(self, leaves: Any) -> list[Any]:
        """The state's leaves grouped by dtype, so that packing them needs few kernels."""
        groups: dict[Any, list[Any]] = {}
        for leaf, spec in zip(leaves, self.state_specs, strict=True):
            groups.setdefault(spec.dtype, []).append(leaf)
        return [leaf for group in groups.values() for leaf in group]


class Buffer:
    """How programs read the buffer, and write the batch into it.

    Attributes:
        specs: The shapes and dtypes in each part.
        at: The parts' places.
        propose: From the plan's words and the state's, to all the parts before `entry`.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        like: list[Any] = []

        @jax.jit
        def arrays(plan_words: Words, state_words: Words) -> tuple[list[Any], list[Any]]:
            state = recipe.unpack_state(state_words)
            return list(unpack(plan_words, recipe.plan_specs)), take_apart(state)[1]

        @jax.jit
        def propose(plan_words: Words, state_words: Words) -> Words:
            shown = _proposal(*self._filled(plan_words, state_words), recipe.with_rows)
            like[:] = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), shown)
            return pack(shown)

        self._arrays, self.propose = arrays, propose
        given = recipe.state_specs, recipe.plan_specs
        propose.eval_shape(*(words_spec(count_words(specs)) for specs in reversed(given)))
        (self.size, dim), self.dtype = like[2].shape, like[2].dtype
        self.specs = Parts(*like, entry_spec(dim, self.dtype), *given)  # type: ignore[call-arg]
        ends = itertools.accumulate(map(count_words, self.specs), initial=0)
        self.at = Parts(*itertools.starmap(slice, itertools.pairwise(ends)))

    def restore(self, words: Words) -> tuple[Plan, State]:
        return self._filled(words[self.at.plan], words[self.at.state])

    def batch(self, words: Words, plan: Plan) -> Batch:
        """The batch that awaits its values."""
        at, specs = self.at, self.specs
        points, mask, groups, streams, free, (memo, whole) = (
            unpack(words[getattr(at, name)], getattr(specs, name))
            for name in ("points", "mask", "groups", "streams", "free", "memo")
        )
        batch = Batch(plan.layout.unflatten(points), mask=mask, groups=groups, streams=streams)
        batch = dataclasses.replace(batch, memo=memo, _whole=whole if self.size > 1 else True)
        if free is not None or plan.layout.markers:
            batch = dataclasses.replace(batch, _flat=points, _free=free)
        if plan.task.constrained:
            guide, distance = unpack(words[at.guide.start :], (specs.guide, specs.distance))
            batch = dataclasses.replace(batch, guide=guide, distance=distance)
        return batch

    def _filled(self, plan_words: Words, state_words: Words) -> tuple[Plan, State]:
        plan_arrays, state_arrays = self._arrays(plan_words, state_words)
        return self.recipe.plan.fill(plan_arrays), self.recipe.state.fill(state_arrays)


def _proposal(plan: Plan, state: State, with_rows: bool) -> tuple[Any, ...]:
    batch = transitions.propose(plan.algorithm, plan.search_key(state.steps), state, True)
    shown = (
        # A batch that the budget has cut short changes nothing in the method.
        jnp.where(batch._whole, _piece(plan, state), 0).astype(jnp.int32),
        (plan.finished(state), state.evaluations),
        flat_points(state, batch),
        batch.mask,
        None if batch.groups is None else batch.groups.astype(jnp.int32),
        batch.streams,
        batch._free,
        batch.guide,
        batch.distance,
        rows_of(plan.noise_key(state.steps), state, batch) if with_rows else None,
        (batch.memo, batch._whole),
        True,
    )
    return jax.tree.map(jnp.asarray, shown)


def phases_of(plan: Plan, state: State) -> Any:
    return cast_floats(plan.algorithm, plan.task.dtype).phases(state.method, state.task)


def _piece(plan: Plan, state: State) -> Any:
    flags = list(phases_of(plan, state).values())
    return 1 + jnp.argmax(jnp.array(flags)) if len(flags) > 1 else 0


def words_spec(count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count,), np.uint32)


def entry_spec(dim: int, dtype: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in ((dim,), (), ()))
