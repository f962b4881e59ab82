"""A method compiled into one call a step, for a loop that runs in Python."""

import contextlib
import functools
import re
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Bool, Float, Int

from randjax.core import transitions
from randjax.core.state import Batch, State
from randjax.drivers.host.packing import pack, unpack
from randjax.drivers.plan import Plan

_MOST_WORDS_IN_ONE_KERNEL = 2048
_LIBRARY_CALLS = re.compile(r"stablehlo\.(convolution|custom_call|dot|fft|scatter|sort)")
# Polling for about as long as a small step takes is cheaper than sleeping and being woken.
_POLLS = range(300)


class _Program(NamedTuple):
    """The compiled pieces for one structure of plan. Words hold the state and its next batch."""

    begin: Any
    step: Any
    write: Any
    read: Any
    size: int
    grouped: bool
    streamed: bool


class Stepper:
    """Holds a run's state on the device, and shows its next batch as NumPy arrays.

    Attributes:
        finished: The search has ended, and there is no batch to evaluate.
        evaluations: The search's count so far.
        points: The batch.
    """

    finished: bool
    evaluations: int
    points: Float[np.ndarray, "b d"]

    def __init__(self, plan: Plan) -> None:
        arrays, rest = eqx.partition(plan, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        others, other_structure = jax.tree.flatten(rest)
        self._dtype = plan.task.dtype
        with jax.enable_x64(True):
            specs = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
            self._program = _compile(structure, specs, other_structure, tuple(others))
            words = self._program.begin(arrays)
        self.size = self._program.size
        self._point_words = self.size * plan.task.dim * self._dtype.itemsize // 4
        self._show(words)

    @property
    def mask(self) -> Bool[np.ndarray, " b"]:
        start = 2 + self._point_words
        return self._view[start : start + self.size] != 0

    @property
    def first_is_active(self) -> bool:
        return self._view[2 + self._point_words] != 0

    @property
    def groups(self) -> Int[np.ndarray, " b"] | None:
        start = 2 + self._point_words + self.size
        return self._view[start : start + self.size] if self._program.grouped else None

    @property
    def streams(self) -> Int[np.ndarray, " b"] | None:
        if not self._program.streamed:
            return None
        start = 2 + self._point_words + self.size * (1 + self._program.grouped)
        return self._view[start : start + self.size].view(np.int32)

    def tell(self, values: Float[np.ndarray, " b"]) -> None:
        """Advance by the values of the batch, which are float64."""
        self._show(self._program.step(self._words, values.view(np.uint32)))

    def write(self, state: State) -> None:
        """Go on from another state. The next batch is proposed anew."""
        with jax.enable_x64(True):
            self._show(self._program.write(self._words, state))

    def read(self) -> tuple[State, Any]:
        """The state and its history entry, in NumPy."""
        with jax.enable_x64(True):
            return jax.device_get(self._program.read(self._words))

    def _show(self, words: Any) -> None:
        self._words = words
        for _ in _POLLS:
            if words.is_ready():
                break
        self._view = view = np.asarray(words)
        self.finished, self.evaluations = view[:2].tolist()
        self.points = view[2 : 2 + self._point_words].view(self._dtype).reshape(self.size, -1)


def _compile_step(step: Any, words: jax.ShapeDtypeStruct, values: jax.ShapeDtypeStruct) -> Any:
    """Compile a small step as one kernel, where XLA's CPU compiler can.

    Otherwise it hands dozens of tiny kernels to its threads, which takes far longer than they do.
    """
    step = jax.jit(step)

    def as_one_kernel(*arguments: Array) -> Array:
        return set_xla_metadata(step(*arguments), xla_cpu_small_call="true", inlineable="false")

    if jax.default_backend() == "cpu" and words.size <= _MOST_WORDS_IN_ONE_KERNEL:
        lowered = jax.jit(as_one_kernel).lower(words, values)
        if not _LIBRARY_CALLS.search(lowered.as_text()):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile()
    return step.lower(words, values).compile()


@functools.lru_cache(maxsize=64)
def _compile(
    structure: Any, specs: tuple[Any, ...], other_structure: Any, others: tuple[Any, ...]
) -> _Program:
    rest = other_structure.unflatten(others)

    def with_next_batch(arrays: Plan, state: State) -> tuple[Any, ...]:
        plan = eqx.combine(arrays, rest)
        key = plan.search_key(state.steps)
        batch = transitions.propose(plan.algorithm, key, state, True)
        points = plan.layout.flatten_rows(batch.x)
        groups = None if batch.groups is None else batch.groups.astype(jnp.int32)
        shown = plan.finished(state), state.evaluations, points, batch.mask, groups, batch.streams
        return shown, batch.memo, jnp.asarray(batch._whole), state, arrays

    def first(arrays: Plan) -> tuple[Any, ...]:
        return with_next_batch(arrays, eqx.combine(arrays, rest).begin())

    start = jax.jit(first)
    like = start.eval_shape(structure.unflatten(specs))
    *_, mask_spec, group_spec, stream_spec = like[0]
    (size,) = mask_spec.shape

    def step(words: Array, value_words: Array) -> Array:
        (*_, points, mask, groups, streams), memo, whole, state, arrays = unpack(words, like)
        plan = eqx.combine(arrays, rest)
        batch = Batch(
            plan.layout.unflatten(points),
            mask=mask,
            groups=groups,
            streams=streams,
            memo=memo,
            _whole=whole if size > 1 else True,
        )
        values = plan.sign * value_words.view(jnp.float64)
        state, _ = transitions.absorb(plan.algorithm, state, batch, values)
        return pack(with_next_batch(arrays, state))

    def write(words: Array, state: State) -> Array:
        *_, arrays = unpack(words, like)
        return pack(with_next_batch(arrays, state))

    def read(words: Array) -> tuple[State, Any]:
        *_, state, arrays = unpack(words, like)
        return state, eqx.combine(arrays, rest).checkpoint(state)

    # Compiled ahead of time, the step stays in 64 bits while the objective runs under the
    # user's own JAX settings.
    value_spec = jax.ShapeDtypeStruct((2 * size,), jnp.uint32)
    return _Program(
        begin=jax.jit(lambda arrays: pack(start(arrays))),
        step=_compile_step(step, jax.eval_shape(pack, like), value_spec),
        write=jax.jit(write),
        read=jax.jit(read),
        size=size,
        grouped=group_spec is not None,
        streamed=stream_spec is not None,
    )
