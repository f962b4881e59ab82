"""The `Result` of a stepwise run."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from randjax.cache.functions import cached
from randjax.checks.keys import is_key
from randjax.core import screening
from randjax.core.confirmation import Verdict
from randjax.core.result import Result, with_violation
from randjax.core.state import State
from randjax.drivers.conclusion import Ending, candidate, conclude
from randjax.drivers.plan import Plan
from randjax.drivers.stepwise.ledger import Ledger
from randjax.drivers.stepwise.search import Search

_conclude = cached(conclude)


class Facts(NamedTuple):
    """The fields of an `Ending` that only the run knows."""

    evaluations: int
    noisy: bool
    exact: bool
    stopped: bool


def result(
    plan: Plan, search: Search, state: State, entry: Any, ledger: Ledger | None, facts: Facts
) -> Result:
    """The result for a state with its history entry, and for the confirmation so far."""
    found = _concluded(plan, search, state, entry, ledger, facts)
    if (repairer := plan.repairer()) is not None:
        found = with_violation(found, lambda x: repairer.violation(np.asarray(x)))
    if search.stepper.recipe.with_rows:  # A JAX objective's result is that of the traced loop.
        found = dataclasses.replace(found, state=screening.equip(found.state, plan.constraints))
        found = jax.tree.map(_to_device, found) if repairer is not None else found
    else:
        found = jax.tree.map(_to_host, found)
        if found.history is not None:
            history = dataclasses.replace(found.history, x=plan.layout.resolved(found.history.x))
            found = dataclasses.replace(found, history=history)
    return dataclasses.replace(found, x=plan.layout.labelled(found.x))


def compile_ahead(plan: Plan, search: Search) -> None:
    """Compile the program that makes the result, while the method's step is compiling too."""
    state = search.stepper.first
    entry = jax.device_get((state.best_x, state.best_value, state.best_value))
    _concluded(plan, search, state, entry, None, Facts(0, True, False, False))


def _concluded(
    plan: Plan, search: Search, state: State, entry: Any, ledger: Ledger | None, facts: Facts
) -> Result:
    x, estimate = candidate(plan, state, entry, not facts.exact)
    if ledger is not None and ledger.has_answer:
        verdict, measured = ledger.verdict(), True
    else:
        unknown = np.full((), np.nan, x.dtype)
        verdict, measured = Verdict(x, unknown, unknown, np.False_), False  # type: ignore[arg-type]
    ending = Ending(verdict, estimate, measured, np.int32(facts.evaluations), *facts[1:])  # type: ignore[arg-type]
    arrays = jax.tree.map(np.asarray, ending)
    with search.stepper.precision():
        return _conclude(plan.for_programs(), state, arrays, search.history(entry))


def _to_device(leaf: Any) -> Any:
    return jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def _to_host(leaf: Any) -> Any:
    """NumPy keeps float64 results whole after 64-bit mode is left."""
    if not isinstance(leaf, jax.Array) or is_key(leaf):
        return leaf
    return np.array(leaf)[()]
