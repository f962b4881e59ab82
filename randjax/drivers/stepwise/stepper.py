"""A method compiled for a loop that runs in Python."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from randjax.cache.forms import specs_of, take_apart
from randjax.cache.functions import cached
from randjax.cache.programs import on_cpu
from randjax.compiler.packing import pack, unpack
from randjax.core.state import State
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.buffer import Parts, Recipe, entry_spec
from randjax.drivers.stepwise.step_runner import StepRunner

_begin = cached(Plan.begin)


class Stepper:
    """Holds a run's state in one buffer, and shows its next batch as NumPy arrays.

    Args:
        meanwhile: Is given the first state while the step is compiling. It prepares a JAX
            objective, which reads its rows from the buffer. Without one, the method runs in 64-bit
            mode whatever the user's setting.

    Attributes:
        finished: The search has ended, and there is no batch to evaluate.
        evaluations: The search's count so far.
        size: The rows in a batch.
        words: The buffer.
        at: Its parts.
    """

    finished: bool
    evaluations: int

    def __init__(
        self, plan: Plan, *, meanwhile: Callable[["Stepper", State], None] | None = None
    ) -> None:
        for_jax = meanwhile is not None
        self._dtype, self._sign, self._dim = plan.task.dtype, plan.sign, plan.task.dim
        # What the method never sees must not compile it anew.
        plan = dataclasses.replace(plan, marks=None, sign=1, default_confirm=True)
        with jax.enable_x64(not for_jax or jax.enable_x64.value), on_cpu():
            state = _begin(plan)
            plan_form, plan_arrays = take_apart(dataclasses.replace(plan, known=None))
            state_form, state_arrays = take_apart(state)
            self.recipe = Recipe(
                plan_form, specs_of(plan_arrays), state_form, specs_of(state_arrays), for_jax
            )
            self.runner = StepRunner(self.recipe, ())
        self.at: Parts[slice] = self.runner.at
        self.size = self.at.mask.stop - self.at.mask.start
        self._view = np.zeros(self.at.plan.stop, np.uint32)
        self._view[self.at.plan] = pack(plan_arrays, self.recipe.plan_specs, np)
        if meanwhile is not None:
            meanwhile(self, state)
        self.write(state)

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

    def tell(self, values: Float[np.ndarray, " b"]) -> None:
        """Advance by the values of the batch, which are float64 and in the objective's sign."""
        if self._dtype != values.dtype:
            with np.errstate(over="ignore"):
                values = values.astype(self._dtype)
        values = values if self._sign > 0 else -values
        self.step(values.view(np.uint32))

    def step(self, values: Any) -> None:
        """Advance by the batch's minimised values, as words."""
        self._show(self.runner(self.words, values, self._piece))

    def amend(self, **parts: np.ndarray) -> None:
        """Change parts of the batch, such as its `mask`, before its values are told."""
        self.words = self._view = self._view.copy()
        for name, part in parts.items():
            self._view[getattr(self.at, name)] = pack(part, xp=np)

    def write(self, state: State) -> None:
        """Go on from another state. The next batch is proposed anew."""
        words = self._view.copy()
        words[self.at.state] = self.recipe.pack_state(state)
        self._show(self._look(words))

    def read(self) -> tuple[State, Any]:
        """The state and its history entry, in NumPy."""
        words = np.array(self._look(self._view.copy()))
        state = self.recipe.unpack_state(words[self.at.state])
        return state, unpack(words[self.at.entry], entry_spec(self._dim, self._dtype))

    def _show(self, words: Any) -> None:
        """Take the buffer that the step has made."""
        self.words = words
        self._view = np.asarray(words)
        self._piece, self.finished, self.evaluations = self._view[:3].tolist()

    def _look(self, words: np.ndarray) -> Any:
        words[self.at.awaits_values] = False
        return self.runner(words, np.zeros(self.size, self._dtype).view(np.uint32))

    def _numbers(self, part: slice) -> Int[np.ndarray, " b"] | None:
        return self._view[part].view(np.int32) if part.stop > part.start else None
