"""What Optuna's trials say about the search space and the constraints."""

import itertools
import math

from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial, TrialState

CONSTRAINTS = "constraints"  # Optuna's name for them among a trial's system attributes.

# A parameter that came late may be conditional, until this many trials in a row have had it.
_TRIALS_TO_SETTLE = 10
# A range that changes more often than this depends on another parameter.
_FREE_CHANGES, _TRIALS_PER_CHANGE = 2, 10


def shared_space(trials: list[FrozenTrial]) -> dict[str, BaseDistribution]:
    """The parameters that every completed trial has had since they came, in their latest ranges."""
    complete = [trial for trial in trials if trial.state == TrialState.COMPLETE]
    space = {}
    for name in sorted(complete[-1].distributions) if complete else ():
        has_it = [name in trial.distributions for trial in complete]
        streak = has_it[has_it.index(True) :]
        is_shared = all(streak) and len(streak) >= min(_TRIALS_TO_SETTLE, len(complete))
        ranges = [trial.distributions[name] for trial in trials if name in trial.distributions]
        changes = sum(before != after for before, after in itertools.pairwise(ranges))
        is_steady = changes <= _FREE_CHANGES + len(ranges) // _TRIALS_PER_CHANGE
        if is_shared and is_steady and not ranges[-1].single():
            space[name] = ranges[-1]
    return space


def violation(trial: FrozenTrial) -> float:
    """The sum of a trial's constraints that are above zero."""
    values = getattr(trial, "constraints", {}).values()  # from Optuna 5 on
    values = values or trial.system_attrs.get(CONSTRAINTS) or ()
    return sum(math.inf if math.isnan(value) else max(value, 0.0) for value in values)
