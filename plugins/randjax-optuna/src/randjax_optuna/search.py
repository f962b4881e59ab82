"""One search space of one Optuna study, searched with a `randjax.Study`."""

import math
from typing import Any

import jax
import numpy as np
from optuna.trial import FrozenTrial, TrialState

import randjax
from randjax_optuna.space import Params, Space

_TRIALS_PER_DIM = 100
_MOST_SKIPPED = 50
# A continuous method cannot see past a plateau, so one trial in so many tries a discrete move.
_TRIALS_PER_MOVE = 4
# The method starts afresh once trials that it did not propose make up this share of all.
_SHARE_OF_NEWS = 0.25


class Search:
    """Proposes parameters, and learns from every finished trial of the space."""

    def __init__(self, space: Space, sign: int, seed: int, options: dict[str, Any]) -> None:
        self.space, self._sign, self._seed, self._options = space, sign, seed, options
        self._study: randjax.Study | None = None
        self._out: dict[int, tuple[randjax.Trial, bytes]] = {}  # by Optuna's number
        self._read: set[int] = set()
        self._finished: list[tuple[Params, float]] = []
        self._values: dict[bytes, float] = {}
        self._proposed: dict[bytes, bytes] = {}  # the first point that gave these parameters
        self._best: tuple[Params, float] = {}, math.inf
        self._news = 0
        self._outdone = False

    def propose(self, number: int, trials: list[FrozenTrial]) -> Params:
        """Parameters for trial `number`, or none if the method has nothing new to try."""
        for trial in trials:
            if trial.state.is_finished() and trial.number not in self._read:
                self._learn(trial)
        if number % _TRIALS_PER_MOVE == 0 and (move := self._discrete_move(number)):
            return move
        study = self._current_study(number)
        for _ in range(_MOST_SKIPPED):
            if study.done:
                break
            asked = study.ask()
            params = self.space.decode(asked.x)
            name = self.space.name(params)
            # Only rounding makes this a repeat. The method's own repeats test for noise.
            is_rounded = self._proposed.setdefault(name, asked.x.tobytes()) != asked.x.tobytes()
            if not (is_rounded and name in self._values):
                self._out[number] = asked, name
                return params
            study.tell(asked, self._values[name])
        return self._discrete_move(number)

    def _learn(self, trial: FrozenTrial) -> None:
        self._read.add(trial.number)
        # A pruned trial's last value is not comparable with a final one, so it counts as failed.
        complete = trial.state == TrialState.COMPLETE and trial.value is not None
        value = self._sign * float(trial.values[0]) if complete else math.nan
        name = (
            self.space.name(trial.params)
            if self.space.holds(trial.params, trial.distributions)
            else None
        )
        asked, asked_name = self._out.pop(trial.number, (None, None))
        is_own = asked is not None and (name == asked_name or (name is None and not complete))
        if is_own and self._study is not None and asked is not None:
            self._study.tell(asked, value)
        if name is None:
            return
        self._finished.append((trial.params, value))
        self._values[name] = value
        self._news += not is_own
        if -math.inf < value < self._best[1]:
            self._best, self._outdone = (trial.params, value), self._outdone or not is_own

    def _current_study(self, number: int) -> randjax.Study:
        much_news = self._news > _SHARE_OF_NEWS * len(self._finished) + len(self.space.scale)
        if self._study is None or self._study.done or self._outdone or much_news:
            dim, options = len(self.space.scale), dict(self._options)
            left = (options.pop("budget") or 0) - number
            points = [self.space.encode(params) for params, _ in self._finished]
            self._study = randjax.Study(
                np.full(dim, 0.5),
                key=jax.random.fold_in(jax.random.key(self._seed), number),
                budget=left if left > dim else max(_TRIALS_PER_DIM * dim, number),
                bounds=(np.zeros(dim), np.ones(dim)),
                scale=self.space.scale,
                confirm=0,
                known=(np.reshape(points, (-1, dim)), [value for _, value in self._finished]),
                **options,
            )
            self._out, self._news, self._outdone = {}, 0, False
        return self._study

    def _discrete_move(self, number: int) -> Params:
        """A neighbour of the best trial that has not been tried, if there is one."""
        moves = list(self.space.neighbours(self._best[0])) if self._best[0] else []
        for i in np.random.default_rng((self._seed, number)).permutation(len(moves)):
            name = self.space.name(moves[i])
            if name not in self._values and name not in self._proposed:
                self._proposed[name] = b""
                return moves[i]
        return {}
