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
# A method whose steps have shrunk sees no discrete move, so one trial in so many tries one.
_TRIALS_PER_MOVE = 4
# The method starts afresh once trials that it did not propose make up this share of all.
_SHARE_OF_NEWS = 0.25

Point = tuple[Any, ...]


class Search:
    """Proposes parameters, and learns from every finished trial of the space."""

    def __init__(self, space: Space, sign: int, seed: int, options: dict[str, Any]) -> None:
        self.space, self._sign, self._seed, self._options = space, sign, seed, options
        self._study: randjax.Study | None = None
        self._out: dict[int, tuple[randjax.Trial, Point]] = {}  # by Optuna's number
        self._read: set[int] = set()
        self._finished: list[tuple[Point, float]] = []
        self._values: dict[Point, float] = {}
        self._proposed: dict[Point, Any] = {}  # what the method first asked for, before rounding
        self._best: tuple[Point, float] = (), math.inf
        self._news = 0
        self._outdone = False

    def propose(self, number: int, trials: list[FrozenTrial]) -> Params:
        """Parameters for trial `number`, or none if the method has nothing new to try."""
        for trial in trials:
            if trial.state.is_finished() and trial.number not in self._read:
                self._learn(trial)
        if number % _TRIALS_PER_MOVE == 0 and (move := self._step_aside(number)):
            return move
        study = self._current_study(number)
        for _ in range(_MOST_SKIPPED):
            if study.done:
                break
            asked = study.ask()
            params = self.space.decode(asked.x)
            point = self.space.encode(params)
            # Only rounding makes this a repeat. The method's own repeats test for noise.
            if self._proposed.setdefault(point, asked.x) == asked.x or point not in self._values:
                self._out[number] = asked, point
                return params
            study.tell(asked, self._values[point])
        return self._step_aside(number)

    def _learn(self, trial: FrozenTrial) -> None:
        self._read.add(trial.number)
        # A pruned trial's last value is not comparable with a final one, so it counts as failed.
        complete = trial.state == TrialState.COMPLETE
        value = self._sign * float(trial.values[0]) if complete else math.nan
        fits = self.space.holds(trial.params, trial.distributions)
        point = self.space.encode(trial.params) if fits else None
        asked, asked_point = self._out.pop(trial.number, (None, None))
        # A trial may fail before it has drawn all its parameters, or have had some fixed.
        is_own = asked is not None and (point == asked_point or not (fits or complete))
        if is_own and self._study is not None and asked is not None:
            self._study.tell(asked, value)
            point = asked_point
        if point is None:
            return
        self._finished.append((point, value))
        self._values[point] = value
        self._news += not is_own
        if -math.inf < value < self._best[1]:
            self._best, self._outdone = (point, value), self._outdone or not is_own

    def _current_study(self, number: int) -> randjax.Study:
        dim = len(self.space.x0)
        much_news = self._news > _SHARE_OF_NEWS * len(self._finished) + dim
        if self._study is None or self._study.done or self._outdone or much_news:
            options = dict(self._options)
            left = (options.pop("budget") or 0) - number
            columns = {i: [point[i] for point, _ in self._finished] for i in range(dim)}
            self._study = randjax.Study(
                self.space.x0,
                key=jax.random.fold_in(jax.random.key(self._seed), number),
                budget=left if left > dim else max(_TRIALS_PER_DIM * dim, number),
                confirm=0,
                known=(columns, [value for _, value in self._finished]),
                **options,
            )
            self._out, self._news, self._outdone = {}, 0, False
        return self._study

    def _step_aside(self, number: int) -> Params:
        """A neighbour of the best trial that has not been tried, if there is one."""
        moves = list(self.space.neighbours(self._best[0])) if self._best[0] else []
        for i in np.random.default_rng((self._seed, number)).permutation(len(moves)):
            point = self.space.encode(moves[i])
            if point not in self._values and point not in self._proposed:
                self._proposed[point] = None
                return moves[i]
        return {}
