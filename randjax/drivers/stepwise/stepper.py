"""A method compiled for a loop that runs in Python."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from randjax.cache.forms import specs_of, take_apart
from randjax.cache.functions import cached
from randjax.cache.programs import CachedProgram, fetch
from randjax.compiler import blas
from randjax.compiler.devices import on_cpu
from randjax.compiler.packing import count_words, pack
from randjax.core import transitions
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.buffer import Parts, Recipe
from randjax.drivers.stepwise.step_program import (
    BLOCK_WIDTH,
    build_block_step,
    build_step,
    is_small,
)

# Copying a larger state into a block costs more than the call that it saves.
_MOST_WORDS_IN_A_BLOCK = 2**13
_LONG_RUN = 100  # evaluations for each dimension


@cached
def _begin(plan: Plan) -> tuple[State, tuple[str, ...], Any]:
    state = plan.begin()
    return state, *transitions.phase_of(plan.algorithm, state)


class Stepper:
    """Holds a run's state in one buffer, and shows its next batch as NumPy arrays.

    The constructor only starts the compiler. The first `write` waits for it.

    Args:
        for_jax: A JAX objective reads its rows from the buffer. Otherwise the method runs in
            64-bit mode, whatever the user's setting.
        in_block: It will step together with others, by `tell_together`.

    Attributes:
        first: The state before the first evaluation.
        phase: The state's phase, or `None` if the method has only one.
        finished: The search has ended, and there is no batch to evaluate.
        evaluations: The search's count so far.
        cost: The rows of the batch that count, as it was proposed.
        size: All its rows.
        words: The buffer.
        at: The places of its parts.
    """

    finished: bool
    evaluations: int
    cost: int

    def __init__(self, plan: Plan, *, for_jax: bool = False, in_block: bool = False) -> None:
        self._dtype, self._dim = plan.task.dtype, plan.task.dim
        self._wide = not for_jax or jax.enable_x64.value
        self._programs: dict[str | None, CachedProgram] = {}
        # What the method never sees must not compile it anew.
        plan = dataclasses.replace(plan, marks=None, sign=1, default_confirm=True)
        with self.precision():
            self.first, names, place = _begin(plan)
            (plan_form, plan_arrays), (form, arrays) = take_apart(plan), take_apart(self.first)
            self.recipe = Recipe(plan_form, specs_of(plan_arrays), form, specs_of(arrays), for_jax)
        self._in_block = in_block and count_words(self.recipe.state_specs) <= _MOST_WORDS_IN_A_BLOCK
        self._phases = names if len(names) > 1 else (None,)
        self._enter(int(np.asarray(place)))
        if self.phase == "warm_up":
            # The next phase is sure to come, and in a long run all are. They compile side by side.
            later = [name for name in names if name != "warm_up"]
            for name in later if plan.task.budget >= _LONG_RUN * self._dim else later[:1]:
                self.program(name)
        self.at: Parts[slice] = self._program.facts
        self.size = self.at.mask.stop - self.at.mask.start
        self._no_values = np.zeros(self.size, self._dtype).view(np.uint32)
        self._view = np.zeros(self.at.plan.stop, np.uint32)
        self._view[self.at.plan] = pack(plan_arrays, self.recipe.plan_specs, np)

    @property
    def is_compiled(self) -> bool:
        return all(program.is_ready for program in self._programs.values())

    @property
    def points(self) -> Float[np.ndarray, "b d"]:
        return self._view[self.at.points].view(self._dtype).reshape(self.size, -1)

    @property
    def guide(self) -> tuple[np.ndarray, ...]:
        rows = self._view[self.at.guide].view(self._dtype).reshape(-1, self._dim)
        return rows[:-2], rows[-2], rows[-1]

    @property
    def mask(self) -> Bool[np.ndarray, " b"]:
        return self._view[self.at.mask] != 0

    @property
    def groups(self) -> Int[np.ndarray, " b"] | None:
        return self._numbers(self.at.groups)

    @property
    def streams(self) -> Int[np.ndarray, " b"] | None:
        return self._numbers(self.at.streams)

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """The settings under which the method is traced."""
        with jax.enable_x64(self._wide), on_cpu():
            yield

    def program(self, phase: str | None) -> CachedProgram:
        """A phase's step. It begins to compile when it is first asked for."""
        if phase not in self._programs:
            with self.precision():
                build = build_block_step if self._in_block else build_step
                self._programs[phase] = fetch(build, self.recipe, phase)
        return self._programs[phase]

    def tell(self, values: Float[np.ndarray, " b"]) -> None:
        """Advance by the batch's values, in the minimised sign."""
        self.step(self._as_words(values))

    def step(self, values: Any = None) -> None:
        """Advance by the batch's values as words. A batch that costs nothing needs none."""
        self._show(self._call(self.words, self._no_values if values is None else values))

    def amend(self, **parts: Any) -> None:
        """Change parts of the batch, such as its `mask`, before its values are told."""
        self.words = self._view = self._view.copy()
        for name, part in parts.items():
            self._view[getattr(self.at, name)] = pack(part, xp=np)

    def write(self, state: State) -> None:
        """Go on from another state. The next batch is proposed anew."""
        self._show(self._look(self._view, state))

    def state(self) -> State:
        """The state, in NumPy."""
        return self.recipe.unpack_state(self._view[self.at.state].copy())

    def entry(self, state: State | None = None) -> tuple[Any, Any, Any]:
        """The answer, its estimated value and the lowest value, now or in another such `state`."""
        entry = np.asarray(self._look(self._view, state))[self.at.entry].view(self._dtype).copy()
        return entry[:-2], entry[-2, ...], entry[-1, ...]

    def _show(self, words: Any) -> None:
        """Take the buffer that a step has made. A new phase must still propose its first batch."""
        view = np.asarray(words)
        place, finished, evaluations, cost = view[:4].tolist()
        if place != self._place and self.phase is not None:
            self._enter(place)
            return self._show(self._look(view))
        self.words, self._view = words, view
        self.finished, self.evaluations, self.cost = finished, evaluations, cost
        return None

    def _enter(self, place: int) -> None:
        program = self.program(self._phases[place])
        self._place, self.phase, self._program = place, self._phases[place], program
        self._factorises = program.calls_lapack and is_small(program.facts)

    def _as_words(self, values: Float[np.ndarray, "*n b"]) -> np.ndarray:
        if self._dtype != values.dtype:
            with np.errstate(over="ignore"):
                values = values.astype(self._dtype)
        return values.view(np.uint32)

    def _call(self, words: Any, values: Any) -> Any:
        if self._in_block:
            return self._call_for_block([words], [values])[0]
        return self._run(words, values)

    def _call_for_block(self, words: Any, values: Any) -> np.ndarray:
        count = len(words)
        blocks = [np.zeros((BLOCK_WIDTH, len(rows[0])), np.uint32) for rows in (words, values)]
        blocks[0][:count], blocks[1][:count] = words, values
        return np.asarray(self._run(*blocks, np.int32(count)))

    def _run(self, *arguments: Any) -> Any:
        run = self._program.run
        if not self._factorises:
            return run(*arguments)
        # Threads slow a small factorisation down. The objective must finish before it loses them.
        jax.block_until_ready(arguments)
        with blas.one_thread():
            return run(*arguments).block_until_ready()

    def _look(self, view: np.ndarray, state: State | None = None) -> Any:
        words = view.copy()
        words[self.at.awaits_values] = False
        if state is not None:
            words[self.at.state] = self.recipe.pack_state(state)
        return self._call(words, self._no_values)

    def _numbers(self, part: slice) -> Int[np.ndarray, " b"] | None:
        return self._view[part].view(np.int32) if part.stop > part.start else None


def tell_together(batches: Sequence[tuple[Stepper, Float[np.ndarray, " b"]]]) -> None:
    """`Stepper.tell` for up to `BLOCK_WIDTH` runs, in one call for all that are in one phase."""
    blocks: dict[int, list[tuple[Stepper, np.ndarray]]] = {}
    for stepper, values in batches:
        if stepper._in_block:
            blocks.setdefault(id(stepper._program), []).append((stepper, values))
        else:
            stepper.tell(values)
    for block in blocks.values():
        steppers, rows = zip(*block, strict=True)
        words = [stepper.words for stepper in steppers]
        stepped = steppers[0]._call_for_block(words, steppers[0]._as_words(np.array(rows)))
        for stepper, buffer in zip(steppers, stepped, strict=False):
            stepper._show(buffer)
