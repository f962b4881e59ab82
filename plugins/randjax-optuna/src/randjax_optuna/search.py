"""One search space of one Optuna study, searched with a `randjax.Study`."""

import math
from typing import Any

import numpy as np
from optuna.trial import FrozenTrial, TrialState

import randjax
from randjax_optuna.history import Evaluation, History, Point
from randjax_optuna.space import Params, Space
from randjax_optuna.trials import violation

_TRIALS_PER_DIM = 100
_MOST_SKIPPED = 50
# A method whose steps have shrunk sees no discrete move, so one trial in so many tries one.
_TRIALS_PER_MOVE = 4
# The method starts afresh once trials that it did not propose make up this share of all.
_SHARE_OF_NEWS = 0.25


class Search:
    """Proposes parameters, and learns from every finished trial of the space.

    Other samplers may search the same study. Those that have seen the same trials would propose
    the same points, so each passes over what the others are running, or may be about to.
    """

    def __init__(self, space: Space, sign: int, seed: int, options: dict[str, Any]) -> None:
        self.space, self._sign, self._seed, self._options = space, sign, seed, options
        self._study: randjax.Study | None = None
        self._history = History()
        self._read: set[int] = set()
        self._out: dict[int, Point] = {}  # by Optuna's number
        self._waiting: dict[Point, list[randjax.Trial]] = {}
        self._proposed: dict[Point, Any] = {}  # what the method first asked for, before rounding
        self._news = 0

    def propose(self, number: int, trials: list[FrozenTrial], others: list[FrozenTrial]) -> Params:
        """Parameters for trial `number`, or none if the method has nothing new to try.

        Args:
            others: The trials that other samplers are running.
        """
        for trial in trials:
            if trial.state.is_finished() and trial.number not in self._read:
                self._learn(trial)
        taken, undecided = self._elsewhere(number, others)
        if number % _TRIALS_PER_MOVE == 0 and (move := self._step_aside(number, taken)):
            return move
        study, history = self._current_study(number), self._history
        for _ in range(_MOST_SKIPPED + len(taken) + undecided):
            if study.done:
                break
            asked = study.ask()
            params = self.space.decode(asked.x)
            point = self.space.encode(params)
            # The method's own repeats test for noise. One that rounding has made tells nothing.
            is_rounded = self._proposed.setdefault(point, asked.x) != asked.x
            if point in history.at and (is_rounded or history.is_exact):
                study.tell(asked, history.merit(history.at[point][-1]))
                continue
            self._waiting.setdefault(point, []).append(asked)
            if point in taken:
                continue
            if not undecided:
                self._out[number] = point
                return params
            undecided -= 1
            taken.add(point)
        return self._step_aside(number, taken)

    def _elsewhere(self, number: int, running: list[FrozenTrial]) -> tuple[set[Point], int]:
        """The points that other samplers are running, and how many earlier trials show none yet."""
        points = {it.number: self._point(it) for it in running if it.number != number}
        # A much older trial with no point belongs to a process that has died.
        recent = range(number - 2 * len(running), number)
        undecided = sum(point is None and other in recent for other, point in points.items())
        return {point for point in points.values() if point is not None}, undecided

    def _point(self, trial: FrozenTrial) -> Point | None:
        return self.space.encode(trial.params) if self.space.holds(trial.params) else None

    def _learn(self, trial: FrozenTrial) -> None:
        self._read.add(trial.number)
        history, point, asked = self._history, self._point(trial), self._out.pop(trial.number, None)
        # A pruned trial's last value is not comparable with a final one, so it counts as failed.
        complete = trial.state == TrialState.COMPLETE
        value = self._sign * float(trial.values[0]) if complete else math.nan
        if point is None and not complete:  # It may have failed before it had drawn them all.
            point = asked
        if point is None:
            return
        evaluation, weight = Evaluation(point, value, violation(trial)), history.weight
        history.add(evaluation)
        waiting = self._waiting.get(point)
        if history.weight != weight or (history.best is evaluation and not waiting):
            self._study = None
        if not waiting:
            self._news += 1
        elif self._study is not None:
            self._study.tell(waiting.pop(0), history.merit(evaluation))

    def _current_study(self, number: int) -> randjax.Study:
        dim, finished = len(self.space.x0), self._history.evaluations
        much_news = self._news > _SHARE_OF_NEWS * len(finished) + dim
        if self._study is None or self._study.done or much_news:
            options = dict(self._options)
            left = (options.pop("budget") or 0) - number
            columns = {i: [it.point[i] for it in finished] for i in range(dim)}
            key: Any = np.array([self._seed, number], np.uint32)  # JAX's would be on the GPU.
            self._study = randjax.Study(
                self.space.x0,
                key=key,
                budget=left if left > dim else max(_TRIALS_PER_DIM * dim, number),
                confirm=0,
                known=(columns, [*map(self._history.merit, finished)]),
                **options,
            )
            self._waiting, self._news = {}, 0
        return self._study

    def _step_aside(self, number: int, taken: set[Point]) -> Params:
        """A neighbour of the best trial that has not been tried, if there is one."""
        best = self._history.best
        moves = [] if best is None else list(self.space.neighbours(best.point))
        for i in np.random.default_rng((self._seed, number)).permutation(len(moves)):
            point = self.space.encode(moves[i])
            if all(point not in tried for tried in (self._history.at, self._proposed, taken)):
                self._proposed[point], self._out[number] = None, point
                return moves[i]
        return {}
