"""A short run of a JAX objective, with the method's step and the objective compiled apart.

The step is the slow one to compile, and is kept. So a new objective costs only its own compiling.
"""

import functools
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from randjax.cache.forms import take_apart
from randjax.cache.functions import cached, is_on_plain_cpu
from randjax.compiler.packing import pack
from randjax.core import transitions
from randjax.core.evaluation import Rows
from randjax.core.result import Result
from randjax.core.state import State
from randjax.drivers.conclusion import Tally, Values, candidate, conclude, first_half
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.objective_program import ObjectiveProgram
from randjax.drivers.stepwise.stepper import Stepper
from randjax.objectives.objective import Objective

# Calling so many steps from Python takes about as long as compiling the simplest method's loop.
_MOST_STEPS = 20_000
# Each step copies the plan and the state, which a fused loop updates in place.
_MOST_NUMBERS_IN_A_PLAN = 2**16
_KEYS_AT_ONCE = 256

_candidate = cached(candidate)
_conclude = cached(conclude)


def suits(plan: Plan, objective: Objective) -> bool:
    """Whether to make this run apart.

    The two ways round differently. So only the arguments decide, never the clock or the cache,
    and a key repeats its run exactly.
    """
    budget = int(plan.budget)
    return (
        is_on_plain_cpu(take_apart((plan, objective))[1])
        and plan.constraints is None  # The step would hold the user's code.
        and sum(array.size for array in take_apart(plan)[1]) <= _MOST_NUMBERS_IN_A_PLAN
        and ObjectiveProgram(objective, plan.layout).stands_alone()
        and (budget <= _MOST_STEPS or budget <= _MOST_STEPS * _batch_size(plan))
    )


@cached
def _batch_size(plan: Plan) -> int:
    return len(
        transitions.propose(plan.algorithm, plan.search_key(plan.budget), plan.begin(), True).mask
    )


@cached
def _confirm_keys(plan: Plan, numbers: Any) -> Any:
    return jax.random.key_data(jax.vmap(plan.confirm_key)(numbers))


class Apart:
    """The stages of a run, as in `launch.Fused`. States and entries are in NumPy."""

    def __init__(self, plan: Plan, objective: Objective) -> None:
        def compile_the_rest(stepper: Stepper, first: State) -> None:
            program = ObjectiveProgram(objective, plan.layout)
            self._evaluate = program.compile(stepper.at, plan.sign)
            if not stepper.runner.is_ready:
                self._rehearse_finish(first)

        self._plan, self._noisy = plan, objective.noisy
        self._kind = Values.NOISY if objective.noisy else Values.EXACT
        self._stepper = Stepper(plan, meanwhile=compile_the_rest)
        self._shown: State | None = None

    def begin(self) -> State:
        return self.read()[0]

    def advance(self, state: State, mark: int) -> tuple[State, Any]:
        stepper, evaluate = self._stepper, self._evaluate
        if self._plan.recalls:
            evaluate = functools.partial(self._evaluate_unless_idle, stepper)
        if state is not self._shown:
            stepper.write(state)
        self._shown = None
        limit = int(state.limit)
        last_start = mark - stepper.size if mark < limit else limit
        while not stepper.finished and stepper.evaluations <= last_start:
            stepper.step(evaluate(stepper.words))
        state, entry = self.read()
        return state, (entry, stepper.finished, stepper.size)

    def finish(self, state: State, checkpoints: Any, stopped: bool = False) -> Result:
        plan = self._plan
        x, estimate = _candidate(plan, state, self._noisy)
        count = 0 if stopped else int(plan.confirm)
        tally, half = Tally.of(np.asarray(x)), first_half(count)
        for start, end in ((0, half), (half, count)):
            if start < end:
                tally = tally.aim(start, count, np.asarray(state.best_x))
            for first in range(start, end, _KEYS_AT_ONCE):
                values = self._measure(tally.x, first, end, int(state.evaluations))
                with np.errstate(all="ignore"):
                    tally = functools.reduce(Tally.add, values, tally)
        measured = np.int32(count)
        return _conclude(plan, state, estimate, tally, measured, checkpoints, self._kind, stopped)

    def _rehearse_finish(self, state: State) -> None:
        """Compile what the end of the run needs. It makes no evaluation."""
        plan = self._plan
        _confirm_keys(plan, np.arange(_KEYS_AT_ONCE, dtype=np.int32))
        x, estimate = _candidate(plan, state, self._noisy)
        marks = 1 if plan.marks is None else len(plan.marks)
        history = [np.zeros((marks, *shape), x.dtype) for shape in (x.shape, (), ())]
        tally = Tally.of(np.asarray(x))
        _conclude(plan, state, estimate, tally, np.int32(0), history, self._kind, False)

    def _evaluate_unless_idle(self, stepper: Stepper, words: Any) -> Any:
        if stepper.mask.any():
            return self._evaluate(words)
        return np.zeros(stepper.size, self._plan.task.dtype).view(np.uint32)

    def read(self) -> tuple[State, Any]:
        """The state after the last whole step, and its history entry."""
        self._shown, entry = self._stepper.read()
        return self._shown, entry

    def _measure(self, x: Any, first: int, end: int, spent: int) -> Float[np.ndarray, " n"]:
        """The next confirming values, through the objective's one program, a batch at a time."""
        at, size = self._stepper.at, self._stepper.size
        numbers = np.arange(first, first + _KEYS_AT_ONCE, dtype=np.int32)
        keys = np.asarray(_confirm_keys(self._plan, numbers))
        count, values = min(end - first, _KEYS_AT_ONCE), []
        for start in range(0, count, size):
            chosen = np.minimum(np.arange(start, start + size), count - 1)
            fresh = None if self._stepper.streams is None else keys[chosen]
            parts: Any = np.tile(x, (size, 1)), keys[chosen], spent + 1 + numbers[chosen]
            rows = Rows._make((*parts, fresh))
            words = np.zeros(at.plan.stop, np.uint32)
            words[at.rows] = pack(rows, xp=np)
            values.append(np.asarray(self._evaluate(words)).view(x.dtype))
        return np.concatenate(values)[:count]
