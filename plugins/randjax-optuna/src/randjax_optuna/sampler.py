"""The sampler: Optuna's side of the search."""

import secrets
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial, TrialState

import randjax
from randjax_optuna.search import Search
from randjax_optuna.space import Params, Space, axis
from randjax_optuna.trials import CONSTRAINTS, shared_space


class Sampler(optuna.samplers.BaseSampler):
    """Searches the parameters that all completed trials share with a randjax method.

    Args:
        seed: The same seed gives the same trials, if they run one at a time.
        method: A name from `randjax.available()`, or an `Algorithm`.
        budget: The number of trials to plan for. More may be run. By default 100 a dimension.
        workers: How many trials usually run at once in this process.
        independent_sampler: Samples the parameters that only some trials have. By default at
            random.
        constraints_func: A completed trial's constraints, feasible where all are at most zero.
            From Optuna 5 on, the objective can call `trial.set_constraint` instead.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        method: str | randjax.Algorithm = "auto",
        budget: int | None = None,
        workers: int = 1,
        independent_sampler: optuna.samplers.BaseSampler | None = None,
        constraints_func: Callable[[FrozenTrial], Sequence[float]] | None = None,
    ) -> None:
        for name, count in {"budget": 1 if budget is None else budget, "workers": workers}.items():
            if not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"{name} must be a whole number, at least 1; got {count!r}.")
        if not (seed is None or (isinstance(seed, int | np.integer) and 0 <= seed < 2**32)):
            raise ValueError(f"seed must be None, or a whole number below 2**32; got {seed!r}.")
        if not (constraints_func is None or callable(constraints_func)):
            raise TypeError(f"constraints_func must be a function, got {constraints_func!r}.")
        self._seed = secrets.randbits(31) if seed is None else int(seed)
        method = randjax.make(method) if isinstance(method, str) else method
        self._options = {"method": method, "budget": budget, "workers": workers}
        self._independent, self._constraints_func = independent_sampler, constraints_func
        # A study's name can be used again, so a search is kept under the last trial that it served.
        self._searches: dict[tuple[Any, ...], Search] = {}
        self._running: set[tuple[Any, ...]] = set()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # A search is rebuilt from the study's trials.
        return {**vars(self), "_searches": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_constraints_func": None, **state})
        self._running, self._lock = set(), threading.Lock()

    def reseed_rng(self) -> None:
        if self._independent is not None:
            self._independent.reseed_rng()

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError("randjax_optuna.Sampler takes one objective, not several.")
        return shared_space(study.get_trials(deepcopy=False))

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> Params:
        if not search_space:
            return {}
        with self._lock:
            trials = study.get_trials(deepcopy=False)
            served = (self._searches.pop(_identity(study, it), None) for it in reversed(trials))
            search = next(filter(None, served), None)
            if search is None or search.space.distributions != search_space:
                sign = 1 if study.direction == StudyDirection.MINIMIZE else -1
                search = Search(Space(search_space), sign, self._seed, self._options)
            self._searches[_identity(study, trial)] = search
            running = (it for it in trials if it.state == TrialState.RUNNING)
            others = [it for it in running if _identity(study, it) not in self._running]
            return search.propose(trial.number, trials, others)

    def sample_independent(
        self,
        study: optuna.Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        if trial.number == 0:  # The search starts in the middle of each range.
            variable = axis(param_distribution)
            return variable.decode(variable.middle)
        sampler = self._independent
        if sampler is None:
            # With one stream for all trials, processes that share a seed would draw alike.
            entropy = self._seed, trial.number, zlib.crc32(param_name.encode())
            seed = int(np.random.SeedSequence(entropy).generate_state(1)[0])
            sampler = optuna.samplers.RandomSampler(seed)
        return sampler.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        self._running.add(_identity(study, trial))
        if self._independent is not None:
            self._independent.before_trial(study, trial)

    def after_trial(self, study: optuna.Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._running.discard(_identity(study, trial))
        if self._constraints_func is not None and state == TrialState.COMPLETE:
            constraints = [float(value) for value in self._constraints_func(trial)]
            # Optuna has no public way to store them. Its own samplers do this too.
            study._storage.set_trial_system_attr(trial._trial_id, CONSTRAINTS, constraints)
        if self._independent is not None:
            self._independent.after_trial(study, trial, state, values)


def _identity(study: optuna.Study, trial: FrozenTrial) -> tuple[Any, ...]:
    return study.study_name, trial.number, trial.datetime_start
