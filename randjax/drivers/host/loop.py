"""The driver for a `BlackBox`: the loop runs in Python, and the method in one call a step."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from randjax.core.black_box import Caller
from randjax.core.evaluation import host_rows
from randjax.core.keys import is_key
from randjax.core.result import Result
from randjax.drivers.conclusion import Tally, Values, candidate, conclude
from randjax.drivers.host.stepper import Stepper
from randjax.drivers.plan import Plan

# How often the lowest value must repeat exactly for the objective to count as deterministic.
_REPEATS = 2

_candidate = eqx.filter_jit(candidate)
_conclude = eqx.filter_jit(conclude)


class HostRun:
    """One run of a plan on a `BlackBox`."""

    def __init__(self, plan: Plan, caller: Caller, report: Callable[[int], None] | None) -> None:
        self._plan = plan
        self._caller = caller
        self._report = report
        self._stepper = Stepper(plan)
        self._marks = [] if plan.marks is None else plan.marks.tolist()
        self._checkpoints: list[Any] = []
        self._measured = 0  # evaluations outside the search

    def run(self) -> Result:
        """Search, then confirm."""
        plan, budget = self._plan, int(self._plan.budget)
        self._search(budget - int(plan.confirm))
        may_be_exact = plan.default_confirm and not self._caller.noisy
        tested = may_be_exact and int(plan.confirm) >= _REPEATS + 2
        deterministic = tested and self._lowest_value_repeats()
        if deterministic:
            limit: Any = np.int32(budget - _REPEATS - 1)
            self._stepper.write(dataclasses.replace(self._stepper.read()[0], limit=limit))
            self._search(budget - _REPEATS - 1)

        state, entry = self._stepper.read()
        entries = self._checkpoints + [entry] * (len(self._marks) - len(self._checkpoints))
        checkpoints = [np.stack(column) for column in zip(*entries, strict=True)]
        noisy = self._caller.noisy or (tested and not deterministic)
        with jax.enable_x64(True):
            x, estimate = jax.device_get(_candidate(plan, state, noisy))
        count = 1 if deterministic else int(plan.confirm) - self._measured
        tally = self._confirm(x, state.best_x, count)
        values = Values.EXACT if deterministic else Values.NOISY
        measured = np.int32(self._measured)
        with jax.enable_x64(True):
            result = _conclude(plan, state, estimate, tally, measured, checkpoints, values)
            return jax.tree.map(_to_host, result)

    def _search(self, limit: int) -> None:
        stepper = self._stepper
        while not stepper.finished:
            pending = self._marks[len(self._checkpoints) :]
            mark = pending[0] - self._measured if pending else limit
            self._advance(mark - stepper.size if mark < limit else limit)
            if not stepper.finished:
                self._checkpoints.append(stepper.read()[1])

    def _advance(self, last_start: int) -> None:
        stepper, caller, report = self._stepper, self._caller, self._report
        single = stepper.size == 1 and caller.runs_inline
        while not stepper.finished and stepper.evaluations <= last_start:
            spent = stepper.evaluations + self._measured
            if single and stepper.first_is_active:
                values = np.array([caller.one(stepper.points[0], spent + 1, spent + 1)])
            else:
                values = caller.masked(
                    stepper.points, *host_rows(stepper.mask, stepper.groups, spent)
                )
            stepper.tell(values)
            if report is not None:
                report(stepper.evaluations + self._measured)

    def _measure(self, x: Float[np.ndarray, " d"], count: int) -> Float[np.ndarray, " n"]:
        """Evaluate `x` afresh, in the minimised sign and the run's precision."""
        spent = self._stepper.evaluations + self._measured
        points = np.broadcast_to(x, (count, len(x)))
        values = self._caller.masked(points, *host_rows(np.ones(count, bool), None, spent))
        self._measured += count
        with np.errstate(over="ignore"):
            return (self._plan.sign * values).astype(x.dtype)

    def _lowest_value_repeats(self) -> bool:
        """Under noise the lowest value is the luckiest draw, and the least likely to recur."""
        state, _ = self._stepper.read()
        return math.isfinite(state.best_value) and all(
            self._measure(np.asarray(state.best_x), 1)[0] == state.best_value
            for _ in range(_REPEATS)
        )

    def _confirm(self, x: Any, fallback: Any, count: int) -> Tally:
        first = self._measure(x, (count + 1) // 2)
        # An answer that gives nothing finite yields its second half to the lowest point seen.
        if count > 1 and not np.isfinite(first).any():
            x = fallback
        values = np.concatenate([first, self._measure(x, count // 2)])
        values = values[np.isfinite(values)]
        # Deviations from the first value are exactly zero if the values are all equal.
        origin = values[0] if len(values) else 0
        deviations = values - origin
        shift = deviations.sum() / max(len(values), 1)
        moments: Any = np.array([origin + shift, math.hypot(*deviations - shift)], x.dtype)
        finite_count: Any = np.int32(len(values))
        return Tally(x, finite_count, *moments)


def _to_host(leaf: Any) -> Any:
    """NumPy keeps float64 results whole after 64-bit mode is left."""
    if not isinstance(leaf, jax.Array) or is_key(leaf):
        return leaf
    return np.array(leaf)[()]
