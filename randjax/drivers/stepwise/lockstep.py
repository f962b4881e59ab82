"""The stepwise loop for a block of runs: one call of the method's step serves them all.

The block's program steps its runs one after another, with the same code however many there are.
So a run does not depend on its company, not even in its rounding.
"""

import contextlib
from collections.abc import Sequence

import jax

from randjax.core.result import Result
from randjax.drivers.plan import Arguments, make_plan
from randjax.drivers.stepwise.box_evaluator import BoxEvaluator, fit_workers
from randjax.drivers.stepwise.run import Run
from randjax.drivers.stepwise.stepper import tell_together
from randjax.objectives.black_box import BlackBox
from randjax.objectives.caller import Caller
from randjax.objectives.objective import takes_keyword


def minimize_in_lockstep(calls: Sequence[tuple[BlackBox, Arguments]]) -> list[Result | Exception]:
    """Minimise each black box as `minimize` would. An exception ends only its own run."""
    endings: dict[int, Result | Exception] = {}
    active: dict[int, tuple[Run, BoxEvaluator]] = {}

    def fail(place: int, error: Exception) -> None:
        endings[place] = error
        active.pop(place, None)

    with contextlib.ExitStack() as stack:
        for place, (box, given) in enumerate(calls):
            try:
                active[place] = _begin(box, given, stack)
            except Exception as error:
                fail(place, error)
        while active:
            for place, (run, evaluator) in list(active.items()):
                try:
                    if not _evaluate_a_batch(run, evaluator):
                        result = run.result(stopped=evaluator.is_down)
                        endings[place] = evaluator.judge(result)
                        del active[place]
                except Exception as error:
                    fail(place, error)
            runs = [run for run, _ in active.values()]
            try:
                tell_together([(it.search.stepper, it.search.complete(it.values)) for it in runs])
            except Exception as error:  # The method has a phase that does not compile.
                for place in list(active):
                    fail(place, error)
            for place, (run, _) in list(active.items()):
                try:
                    run.next_turn()
                except Exception as error:
                    fail(place, error)
    return [endings[place] for place in range(len(calls))]


def _begin(
    box: BlackBox, given: Arguments, stack: contextlib.ExitStack
) -> tuple[Run, BoxEvaluator]:
    with jax.enable_x64(True):
        seeded = takes_keyword(box.fn, "rng", 1)
        plan = make_plan(given, sign=1, deterministic=False, seeded=seeded, on_host=True)
    box = fit_workers(box, int(plan.budget))
    workers = box.workers or 1
    caller = Caller(box, (), plan.layout, plan.host_seed())
    stack.enter_context(caller.running())
    run = Run(plan.for_workers(workers), noisy=caller.noisy or None, workers=workers, in_block=True)
    return run.start(), BoxEvaluator(run, caller)


def _evaluate_a_batch(run: Run, evaluator: BoxEvaluator) -> bool:
    """Answer requests until the method has a batch to learn from. Returns whether it has one."""
    while run.request is not None and not evaluator.is_down:
        evaluator.evaluate(run)
        if run.searching:
            return True
        run.move_on()
    return False
