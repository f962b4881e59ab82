"""The sampler: Optuna's side of the search."""

import secrets
import threading
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution
from optuna.search_space import intersection_search_space
from optuna.study import StudyDirection
from optuna.trial import FrozenTrial

import randjax
from randjax_optuna.search import Search
from randjax_optuna.space import Params, Space, axis


class Sampler(optuna.samplers.BaseSampler):
    """Searches the parameters that all completed trials share with a randjax method.

    Args:
        seed: The same seed gives the same trials, if they run one at a time.
        method: A name from `randjax.available()`, or an `Algorithm`.
        budget: The number of trials to plan for. More may be run. By default 100 a dimension.
        workers: How many trials usually run at once in this process.
        independent_sampler: Samples the parameters that only some trials have. By default
            Optuna's `RandomSampler`.
    """

    def __init__(
        self,
        *,
        seed: int | None = None,
        method: str | randjax.Algorithm = "auto",
        budget: int | None = None,
        workers: int = 1,
        independent_sampler: optuna.samplers.BaseSampler | None = None,
    ) -> None:
        for name, count in {"budget": 1 if budget is None else budget, "workers": workers}.items():
            if not isinstance(count, int | np.integer) or count < 1:
                raise ValueError(f"{name} must be a whole number, at least 1; got {count!r}.")
        if not (seed is None or (isinstance(seed, int | np.integer) and 0 <= seed < 2**32)):
            raise ValueError(f"seed must be None, or a whole number below 2**32; got {seed!r}.")
        self._seed = secrets.randbits(31) if seed is None else int(seed)
        method = randjax.make(method) if isinstance(method, str) else method
        self._options = {"method": method, "budget": budget, "workers": workers}
        self._independent = independent_sampler or optuna.samplers.RandomSampler(self._seed)
        self._searches: dict[str, Search] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        # A search is rebuilt from the study's trials.
        return {**vars(self), "_searches": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def reseed_rng(self) -> None:
        self._independent.reseed_rng()

    def infer_relative_search_space(
        self, study: optuna.Study, trial: FrozenTrial
    ) -> dict[str, BaseDistribution]:
        if len(study.directions) > 1:
            raise ValueError("randjax_optuna.Sampler takes one objective, not several.")
        shared = intersection_search_space(study.get_trials(deepcopy=False))
        return {name: d for name, d in shared.items() if not d.single()}

    def sample_relative(
        self, study: optuna.Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> Params:
        if not search_space:
            return {}
        with self._lock:
            search = self._searches.get(study.study_name)
            if search is None or search.space.distributions != search_space:
                sign = 1 if study.direction == StudyDirection.MINIMIZE else -1
                search = Search(Space(search_space), sign, self._seed, self._options)
                self._searches[study.study_name] = search
            return search.propose(trial.number, study.get_trials(deepcopy=False))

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
        return self._independent.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: optuna.Study, trial: FrozenTrial) -> None:
        self._independent.before_trial(study, trial)

    def after_trial(self, study: optuna.Study, trial: FrozenTrial, state: Any, values: Any) -> None:
        self._independent.after_trial(study, trial, state, values)
