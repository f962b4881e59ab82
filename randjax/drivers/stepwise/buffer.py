"""A run as one buffer of 32-bit words: the next batch, the state and the plan.

A compiled call costs about a microsecond for each array that it takes or returns, and a state has
dozens. So the step takes one buffer and returns the next, and Python reads only what it needs.
"""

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
from randjax.core.state import Batch, State, flat_points, screening_of, with_screening
from randjax.drivers.plan import Plan

T = TypeVar("T")
Words = UInt32[Array, " words"]


class Parts(NamedTuple, Generic[T]):
    """The stretches of the buffer, in order.

    Attributes:
        phase: The state's phase, as a place among the method's `phases`.
        status: Whether the search has ended, its count of evaluations, and the next batch's.
        points, mask, groups, streams: The next batch.
        free: Its rows that get a value without an evaluation, if any may.
        guide, distance: Under constraints, how to repair its points, and how far they moved.
        rows: The batch as a JAX objective needs it, if there is one.
        whole: The budget does not cut the batch short.
        memo: What the method's `propose` has to say to its `update`.
        awaits_values: Whether the next call tells the method that batch's values. If not, it
            leaves the state as it is and fills in `entry`.
        entry: The state's entry for the history.
    """

    phase: T
    status: T
    points: T
    mask: T
    groups: T
    streams: T
    free: T
    guide: T
    distance: T
    rows: T
    whole: T
    memo: T
    awaits_values: T
    entry: T
    state: T
    plan: T


class Recipe(NamedTuple):
    """All that decides a step's program: the plan and the state, less the values of their arrays.

    Attributes:
        with_rows: A JAX objective will read its rows from the buffer.
    """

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
    """How programs read the buffer, and write a batch into it. All phases share one layout.

    Attributes:
        specs: The shapes and dtypes in each part.
        at: The parts' places.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._proposals: dict[str | None, tuple[Any, Parts[Any]]] = {}

        @jax.jit  # Unpacking is then traced once, however many programs do it.
        def arrays(plan_words: Words, state_words: Words) -> tuple[list[Any], list[Any]]:
            state = recipe.unpack_state(state_words)
            return list(unpack(plan_words, recipe.plan_specs)), take_apart(state)[1]

        self._arrays = arrays
        shown = self._proposal(None)[1]
        (self.size, dim), self.dtype = shown.points.shape, shown.points.dtype
        self.specs = shown._replace(
            phase=jax.ShapeDtypeStruct((), np.int32),
            entry=_entry_spec(dim, self.dtype),
            state=recipe.state_specs,
            plan=recipe.plan_specs,
        )
        ends = itertools.accumulate(map(count_words, self.specs), initial=0)
        self.at = Parts(*itertools.starmap(slice, itertools.pairwise(ends)))

    def restore(self, plan_words: Words, state_words: Words, phase: str | None) -> Any:
        """The plan, and the state with a task that tells the method's hooks of its `phase`."""
        plan_arrays, state_arrays = self._arrays(plan_words, state_words)
        state = self.recipe.state.fill(state_arrays)
        if phase is not None:
            state = transitions.in_phases(state, (phase,))
        return self.recipe.plan.fill(plan_arrays), state

    def propose(self, plan_words: Words, state_words: Words, phase: str | None) -> Words:
        """The parts from `status` to `awaits_values`, for a state that is in `phase`."""
        return self._proposal(phase)[0](plan_words, state_words)

    def batch(self, words: Words, plan: Plan, phase: str | None) -> Batch:
        """The batch that awaits its values."""
        specs = self._proposal(phase)[1]
        names = "points", "mask", "groups", "streams", "free", "guide", "distance", "whole", "memo"
        part = {name: unpack(words[getattr(self.at, name)], getattr(specs, name)) for name in names}
        points, whole, free = part.pop("points"), part.pop("whole"), part.pop("free")
        flat = points if free is not None or plan.layout.markers else None
        batch = Batch(plan.layout.unflatten(points), **part)
        return with_screening(batch, whole if self.size > 1 else True, free, flat)

    def _proposal(self, phase: str | None) -> tuple[Any, Parts[Any]]:
        """The traced function that proposes in a phase, and the shapes of what it shows."""
        found: list[Parts[Any]] = []

        @jax.jit
        def propose(plan_words: Words, state_words: Words) -> Words:
            plan, state = self.restore(plan_words, state_words, phase)
            like = None if phase is None else self.specs
            shown = _next_batch(plan, state, self.recipe.with_rows, like)
            found.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shown))
            return pack(shown if like is None else _fitted(shown, like, plan))

        if phase not in self._proposals:
            given = self.recipe.plan_specs, self.recipe.state_specs
            propose.eval_shape(*(words_spec(count_words(specs)) for specs in given))
            self._proposals[phase] = propose, found[0]
        return self._proposals[phase]


def _next_batch(plan: Plan, state: State, with_rows: bool, like: Parts[Any] | None) -> Parts[Any]:
    """The parts that show a batch. One phase may do without the groups or streams of the others."""
    batch = transitions.propose(plan.algorithm, plan.search_key(state.steps), state, True)
    size, groups, (whole, free) = len(batch.mask), batch.groups, screening_of(batch)
    if like is not None and like.streams is not None and batch.streams is None:
        batch = dataclasses.replace(batch, streams=jnp.full(size, -1, jnp.int32))
    if like is not None and like.groups is not None and groups is None:
        groups = jnp.arange(size)
    shown: Parts[Any] = Parts(
        phase=None,
        status=(plan.finished(state), state.evaluations, jnp.sum(batch.mask, dtype=jnp.int32)),
        points=flat_points(state, batch),
        mask=batch.mask,
        groups=None if groups is None else groups.astype(jnp.int32),
        streams=batch.streams,
        free=free,
        guide=batch.guide,
        distance=batch.distance,
        rows=rows_of(plan.noise_key(state.steps), state, batch) if with_rows else None,
        whole=whole,
        memo=batch.memo,
        awaits_values=True,
        entry=None,
        state=None,
        plan=None,
    )
    return jax.tree.map(jnp.asarray, shown)


def _fitted(shown: Parts[Any], like: Parts[Any], plan: Plan) -> Parts[Any]:
    """One phase's batch in the layout of all of them. Its memo may be shorter."""
    spare = count_words(like.memo) - count_words(shown.memo)
    forms = [list(map(count_words, (it.points, it.groups, it.streams))) for it in (shown, like)]
    if spare < 0 or forms[0] != forms[1]:
        raise TypeError(
            f"{type(plan.algorithm).__name__}.propose must return a batch of the same form "
            "whether or not `task.in_phase` is known."
        )
    return shown._replace(memo=(shown.memo, jnp.zeros(spare, jnp.uint32)))


def words_spec(count: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((count,), np.uint32)


def _entry_spec(dim: int, dtype: Any) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The form of a history entry: the answer, its estimated value and the lowest value."""
    return tuple(jax.ShapeDtypeStruct(shape, dtype) for shape in ((dim,), (), ()))
