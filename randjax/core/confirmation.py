"""The last evaluations of a run, which choose its answer and then measure it.

Under noise, the lowest point seen and the start challenge the method's answer. The first
evaluations decide between the three. The others measure the winner, and since they had no part in
choosing it, their mean is unbiased.

A driver asks the `reviewed` confirmation for its `next_round`, evaluates that, `add`s each value,
and ends with the `verdict`. The arrays are NumPy's or JAX's, so both loops run this code.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from randjax.core.selection import Evidence
from randjax.core.state import State
from randjax.variables.markers.marker import namespace

# The candidates. One that is the same point as an earlier one takes no part.
ANSWER, LOWEST, START = range(3)
_CANDIDATES = np.arange(3, dtype=np.int32)
# Each is tried with an eighth of the confirmation, and with this many evaluations at most.
_SHARE, _MOST_TRIES = 8, 5
# A challenger that is ahead, and the answer, are tried this often: a median needs three values.
_TRIES_IF_AHEAD = 3
# One evaluation of the answer, one of a challenger, and one of the winner.
_FEWEST_TO_SELECT = 3
# The start counts as beaten by a lead of so many times the noise, over the root of its tries.
_MARGIN_OVER_START = 2.0


class Round(NamedTuple):
    """Evaluations that can be made at the same time.

    Attributes:
        counts: How many go to each candidate.
        chooses: They help to choose the answer, and so do not count towards its value.
    """

    counts: Int[Array, " 3"]
    chooses: Bool[Array, ""]


class Verdict(NamedTuple):
    """The chosen point.

    Attributes:
        value, error: The mean of its measurements, and the standard error. NaN if unknown.
        unbeaten_start: The start was tried too, and this point is not clearly better.
    """

    x: Float[Array, " d"]
    value: Float[Array, ""]
    error: Float[Array, ""]
    unbeaten_start: Bool[Array, ""]


class Tally(NamedTuple):
    """For each candidate: how many finite measurements it has, their mean and their scatter.

    The scatter is the root of the summed squared deviations, since the squares may overflow.
    """

    finite: Int[Array, " 3"]
    mean: Float[Array, " 3"]
    scatter: Float[Array, " 3"]

    def add(self, values: Float[Array, " 3"]) -> "Tally":
        """Welford's update, which passes over a value that is not finite."""
        xp = namespace(self.mean)
        finite = xp.isfinite(values)
        count = self.finite + finite.astype(np.int32)
        deviation = xp.where(finite, values - self.mean, 0)
        weight = 1 / xp.maximum(count, 1).astype(values.dtype)
        scatter = xp.hypot(self.scatter, deviation * xp.sqrt(1 - weight))
        return Tally(count, self.mean + weight * deviation, scatter)


class Contest(NamedTuple):
    """The evaluations that choose between the candidates.

    Attributes:
        quota: How often to try each candidate at first.
        lucky: The lowest value of the search, at the candidate that gave it. NaN at the others.
        table: Each candidate's values in order, then NaN. A failure is `inf`.
        tried: How many values each has.
        start: The candidate that is the start.
        leader, evidence: As of the last `review`.
    """

    quota: Int[Array, " 3"]
    lucky: Float[Array, " 3"]
    table: Float[Array, "3 n"]
    tried: Int[Array, " 3"]
    start: Int[Array, ""]
    leader: Int[Array, ""]
    evidence: Evidence

    @classmethod
    def between(cls, points: Float[Array, "3 d"], state: State, count: Any) -> "Contest":
        xp, dtype = namespace(points), points.dtype
        same = xp.all(points[:, None] == points[None], axis=2)
        first = xp.min(xp.where(same, _CANDIDATES[None], START), axis=1)
        takes_part = (first == _CANDIDATES) & (count >= _FEWEST_TO_SELECT)
        quota = xp.where(takes_part, xp.clip(count // _SHARE, 1, _MOST_TRIES), 0).astype(np.int32)
        lucky = xp.where(_is(first[LOWEST]), state.best_value, np.nan).astype(dtype)
        table, zeros = xp.full((3, _MOST_TRIES), np.nan, dtype), xp.zeros(3, np.int32)
        unknown = xp.full(3, np.nan, dtype)
        nothing = Evidence(zeros, unknown, unknown, unknown[0])
        contest = cls(quota, lucky, table, zeros, first[START], zeros[0], nothing)
        # The search's value at the start was not picked for being low, so it counts as a try.
        return contest.add(
            takes_part & _is(START) & xp.isfinite(state.start_value), state.start_value
        )

    def add(self, at: Bool[Array, " 3"], value: Any) -> "Contest":
        xp = namespace(self.table)
        place = at[:, None] & (self.tried[:, None] == np.arange(_MOST_TRIES, dtype=np.int32)[None])
        value = xp.where(xp.isfinite(value), value, np.inf).astype(self.table.dtype)
        tried = xp.minimum(self.tried + at.astype(np.int32), _MOST_TRIES)
        return self._replace(table=xp.where(place, value, self.table), tried=tried)

    def review(self) -> "Contest":
        """Find the leader. The lowest point challenges first, and then the start."""
        xp, evidence = namespace(self.table), Evidence.of(self.lucky, self.table, self.tried)
        beats = evidence.beats()
        lowest_wins = beats[LOWEST, ANSWER]
        start_wins = xp.where(lowest_wins, beats[START, LOWEST], beats[START, ANSWER])
        leader = xp.where(start_wins, START, xp.where(lowest_wins, LOWEST, ANSWER))
        return self._replace(leader=leader.astype(np.int32), evidence=evidence)


class Confirmation(NamedTuple):
    """The candidates, and what has been measured at them. Values are in the minimised sign.

    Without a `contest`, only the method's answer is measured. If the first half of its values
    are all failures, the second half goes to the lowest point seen.
    """

    points: Float[Array, "3 d"]
    tally: Tally
    contest: Contest | None

    @classmethod
    def begin(
        cls, answer: Float[Array, " d"], state: State, count: Any, *, selects: bool
    ) -> "Confirmation":
        """Prepare for `count` evaluations after the search that ended in `state`."""
        xp = namespace(answer)
        points = xp.stack([answer, state.best_x, state.task.x0])
        zeros = xp.zeros(3, points.dtype)
        contest = Contest.between(points, state, count) if selects else None
        return cls(points, Tally(xp.zeros(3, np.int32), zeros, zeros), contest)

    def reviewed(self) -> "Confirmation":
        """Weigh the values that choose. `next_round` and `verdict` go by the last review."""
        return self if self.contest is None else self._replace(contest=self.contest.review())

    def next_round(self, left: Any, first: Any, pending: Int[Array, " 3"] | None = None) -> Round:
        """The next evaluations, when `left` remain.

        Args:
            first: No round came before this one.
            pending: For each candidate, the choosing evaluations whose values are still out.
        """
        xp = namespace(self.points)
        if self.contest is None:
            size = xp.where(first, (left + 1) // 2, left)
            chosen = xp.where(first | (self.tally.finite[ANSWER] > 0), ANSWER, LOWEST)
            return Round(xp.where(_is(chosen), size, 0).astype(np.int32), xp.zeros((), bool))

        leader, evidence = self.contest.leader, self.contest.evidence
        ahead = evidence.high < evidence.low[ANSWER]
        ahead |= (_CANDIDATES == ANSWER) & xp.any(ahead)
        quota = xp.maximum(self.contest.quota, xp.where(ahead, _TRIES_IF_AHEAD, 0))
        wanted = xp.maximum(quota - evidence.counts - (0 if pending is None else pending), 0)
        # One evaluation is kept for the winner. The first round keeps another, so that the answer
        # can be tried again. With values still out, two candidates must be measured.
        room = xp.where(first & (left > 2), left - 2, left - 1) if pending is None else left - 2
        before = xp.stack([0 * wanted[0], wanted[0], wanted[0] + wanted[1]])
        tries = xp.clip(room - before, 0, wanted).astype(np.int32)
        if pending is not None and not wanted.any() and room > 0:
            # It is too early to see whether a challenger is ahead, so the answer is tried twice.
            tries[ANSWER] = evidence.counts[ANSWER] + pending[ANSWER] < 2
        # The answer's own values are useless if no challenger takes part.
        chooses = xp.any(tries > 0) & xp.any(self.contest.quota[LOWEST:] > 0)
        measures = xp.where(_is(leader), left, 0)
        if pending is not None and self.contest.quota[LOWEST] > 0 and leader == ANSWER:
            measures = measures + np.array([-1, 1, 0])
        return Round(xp.where(chooses, tries, measures).astype(np.int32), chooses)

    def point(self, candidate: Any) -> Float[Array, " d"]:
        """One of the points. Under `vmap` an index would become a costly gather."""
        xp, (answer, lowest, start) = namespace(self.points), self.points
        return xp.where(candidate == ANSWER, answer, xp.where(candidate == LOWEST, lowest, start))

    def add(self, candidate: Any, chooses: Any, value: Any) -> "Confirmation":
        """Take in one evaluation."""
        xp, at, contest, tally = namespace(self.points), _is(candidate), self.contest, self.tally
        if contest is not None and chooses is not False:
            contest = contest.add(at & chooses, value)
        if chooses is not True:
            tally = tally.add(xp.where(at & xp.logical_not(chooses), value, np.nan))
        return Confirmation(self.points, tally, contest)

    def verdict(self) -> Verdict:
        """The answer, from the values so far."""
        xp, contest = namespace(self.points), self.contest
        if contest is None:
            finite = self.tally.finite
            winner = xp.where((finite[ANSWER] == 0) & (finite[LOWEST] > 0), LOWEST, ANSWER)
        else:
            winner, evidence = contest.leader, contest.evidence
        finite, mean, scatter = (_pick(column, winner) for column in self.tally)
        count = finite.astype(mean.dtype)
        value = xp.where(count > 0, mean, np.nan)
        deviation = xp.where(count > 1, scatter / xp.sqrt(count - 1), np.nan)
        unbeaten = xp.zeros((), bool)
        if contest is not None:
            low, high = _pick(evidence.low, winner), _pick(evidence.high, winner)
            # A single measurement takes its error from its distance to the values that chose.
            apart = xp.hypot(value - low, value - xp.where(xp.isfinite(high), high, low)) / 2
            deviation = xp.where((count == 1) & xp.isfinite(apart), apart, deviation)
            # If its measurements all failed or were never told, those values are all there is.
            value = xp.where((count == 0) & xp.isfinite(low), low, value)
            tries = _pick(evidence.counts, contest.start).astype(mean.dtype)
            margin = _MARGIN_OVER_START * xp.fmin(evidence.noise, deviation) / xp.sqrt(tries)
            lead = _pick(evidence.low, contest.start) - xp.fmin(high, value)
            unbeaten = (tries > 0) & (lead <= margin) & (lead < np.inf)
        return Verdict(self.point(winner), value, deviation / xp.sqrt(count), unbeaten)


def _is(candidate: Any) -> Bool[Array, " 3"]:
    return candidate == _CANDIDATES


def _pick(column: Any, candidate: Any) -> Any:
    xp = namespace(column)
    return xp.sum(xp.where(_is(candidate), column, 0), dtype=column.dtype)
