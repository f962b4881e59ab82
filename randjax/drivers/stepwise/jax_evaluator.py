"""A JAX function in the stepwise loop, compiled apart from the method's step.

The step is the slow one to compile, and is cached. So a new objective costs only its own compiling.
"""

import numpy as np
from jaxtyping import Float

from randjax.cache.forms import take_apart
from randjax.cache.functions import cached, is_on_plain_cpu
from randjax.core import screening, transitions
from randjax.core.result import Result
from randjax.drivers.checkpoints.folder import Checkpoint
from randjax.drivers.checkpoints.saved_run import SECONDS_PER_SEGMENT, SavedRun, Snapshot
from randjax.drivers.plan import Plan
from randjax.drivers.progress import Watcher
from randjax.drivers.stepwise.loop import drive
from randjax.drivers.stepwise.objective_program import ObjectiveProgram
from randjax.drivers.stepwise.run import Run
from randjax.objectives.objective import Objective
from randjax.objectives.request import Request

# Calling so many steps from Python takes about as long as compiling the simplest method's loop.
_MOST_STEPS = 20_000
# Under constraints Python also repairs each point, which can take milliseconds.
_MOST_REPAIRS = 5000
# Each step copies the plan and the state, which the traced loop updates in place.
_MOST_NUMBERS_IN_A_PLAN = 2**16


def is_short(plan: Plan, objective: Objective) -> bool:
    """Whether a call outside `jit` and `vmap` gets its answer sooner from the stepwise loop.

    The two loops round differently. So only the arguments decide, never the clock or the cache,
    and a key repeats its run exactly.
    """
    budget = int(plan.budget)
    return (
        is_on_plain_cpu(take_apart((plan, objective))[1])
        and (plan.constraints is None or budget <= _MOST_REPAIRS)
        and sum(array.size for array in take_apart(plan)[1]) <= _MOST_NUMBERS_IN_A_PLAN
        and ObjectiveProgram(objective, plan.layout).stands_alone()
        and (budget <= _MOST_STEPS or budget <= _MOST_STEPS * _batch_size(plan.for_programs()))
    )


def run_jax_function(
    plan: Plan, objective: Objective, checkpoint: Checkpoint | None, watcher: Watcher
) -> Result:
    """Make the run that the traced loop would, continuing from the checkpoint's snapshot."""
    run = Run(plan, noisy=objective.noisy, for_jax=True)
    file = None if checkpoint is None else SavedRun(plan, checkpoint)
    evaluator = JaxEvaluator(run, objective, file, every_batch=watcher.callback is not None)
    # A stored state holds the constraints, as that of the traced loop does. The step's does not.
    like = screening.equip(run.search.stepper.first, plan.constraints)
    if file is not None and (snapshot := file.open(like)) is not None:
        run.search.restore_history(snapshot.history, snapshot.position)
        run.start(screening.equip(snapshot.state, None))
    else:
        run.start()
    return drive(run, evaluator, watcher, lambda: evaluator.save(run))


class JaxEvaluator:
    """Calls the objective's one program, which reads a batch's rows from a buffer.

    Args:
        every_batch: Return to the loop after each batch, and not just a few times a second.
    """

    is_costly = False

    def __init__(
        self, run: Run, objective: Objective, file: SavedRun | None, *, every_batch: bool
    ) -> None:
        self._plan, self._stepper, self._file = run.plan, run.search.stepper, file
        self._seconds = 0 if every_batch else SECONDS_PER_SEGMENT
        program = ObjectiveProgram(objective, run.plan.layout)
        self._evaluate = program.compile(self._stepper.at, run.plan.sign)

    def answer(self, run: Run) -> bool:
        request, searching = run.request, run.searching
        assert request is not None
        if searching and not run.search.is_screened:
            run.hurry(self._evaluate, self._seconds)
        else:
            values = self._of_screened(request) if searching else self._of_confirming(request)
            told = zip(request.evaluations, request.points, values.tolist(), strict=True)
            for number, point, value in told:
                run.tell(number, point, self._plan.sign * value)
        if searching and self._file is not None and self._file.is_due:
            self.save(run)
        return False

    def save(self, run: Run) -> None:
        """Write a snapshot of the search, if the run has a checkpoint."""
        if self._file is not None:
            state, entry = run.search.read()
            state = screening.equip(state, self._plan.constraints)
            self._file.save(Snapshot(state, run.search.history(entry), int(state.evaluations)))

    def _of_screened(self, request: Request) -> Float[np.ndarray, " n"]:
        """The values of a batch that Python has amended. Its rows keep their keys."""
        stepper = self._stepper
        words, mask = np.array(stepper.words), stepper.mask
        # The program evaluates masked rows too, so each repeats a feasible one.
        rows = np.maximum(np.cumsum(mask) - 1, 0)
        points, _, numbers, _ = self._columns(words)
        points[:], numbers[:] = request.points[rows], np.asarray(request.evaluations)[rows]
        return self._values(words)[mask]

    def _of_confirming(self, request: Request) -> Float[np.ndarray, " n"]:
        """The values of a round of the confirmation, a batch at a time."""
        size, count, values = self._stepper.size, len(request.points), []
        numbers = np.asarray(request.evaluations)
        keys = self._plan.confirm_words(numbers - self._stepper.evaluations - 1)
        for start in range(0, count, size):
            rows = np.minimum(np.arange(start, start + size), count - 1)
            words = np.zeros(self._stepper.at.plan.stop, np.uint32)
            given = request.points, keys, numbers, keys
            for column, part in zip(self._columns(words), given, strict=True):
                column[:] = part[rows[: len(column)]]
            values.append(self._values(words))
        return np.concatenate(values)[:count]

    def _columns(self, words: np.ndarray) -> tuple[np.ndarray, ...]:
        """Writable views of the `Rows` in a buffer. A key is two words."""
        stepper, task = self._stepper, self._plan.task
        size, width = stepper.size, task.dim * task.dtype.itemsize // 4
        ends = size * np.cumsum([width, 2, 1])
        points, keys, numbers, fresh = np.split(words[stepper.at.rows], ends)
        points, numbers = points.view(task.dtype).reshape(size, -1), numbers.view(np.int32)
        return points, keys.reshape(-1, 2), numbers, fresh.reshape(-1, 2)

    def _values(self, words: np.ndarray) -> Float[np.ndarray, " b"]:
        return np.asarray(self._evaluate(words)).view(self._plan.task.dtype)


@cached
def _batch_size(plan: Plan) -> int:
    key = plan.search_key(plan.budget)
    return len(transitions.propose(plan.algorithm, key, plan.begin(), True).mask)
