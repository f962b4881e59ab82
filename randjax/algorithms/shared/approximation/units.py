"""A unit for each coordinate, in which the objective bends about equally along every axis.

`scale_search` finds each step to within a few decades, which is enough for a method that learns a
covariance. Gradient steps learn none, so further rounds *level* the steps: each is rescaled until
its bend equals the decrease that the best axis promises.

The search has coordinates of its own, in which the start is 0 and each first step is 1. If the
budget cannot pay for every axis, they are *tied*: one random direction is probed in their place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.shared import scale_search
from randjax.algorithms.shared.approximation.parabolas import Parabolas
from randjax.algorithms.shared.scale_search import ScaleSearch
from randjax.compiler.control_flow import fusion_barrier, select, when
from randjax.core.task import Task

# The start is measured this often if its values agree, and up to this often if they do not.
_FEWEST_REPEATS, _MOST_REPEATS = 4, 16
# Shares of the budget: for the whole search, for one round over every axis, and for the start.
_SEARCH_SHARE, _ROUND_SHARE, _START_SHARE = 0.3, 0.1, 0.04
_MOST_AXES = 10_000
# The largest factor on a step in each round of levelling. It falls, so that the steps settle.
_LARGEST_FACTORS = (300.0, 100.0, 5.0, 5.0)
# A step that changes by a smaller factor is not probed again.
_LEVEL_WITHIN = 3.0
# As multiples of the range of the start's values: the least bend that the probes aim at, the least
# bend over one unit, and the least change from which a unit is believed.
_CLEAR_BEND, _UNIT_BEND, _CLEAR_CHANGE = 20.0, 2.0, 10.0
# The default scale is kept if the ratios of the units to it lie in this range, and within this
# factor of each other.
_FAIR_RATIOS, _FAIR_SPREAD = (1 / 30, 10.0), 10.0


class Frame(NamedTuple):
    """The search's coordinates.

    Attributes:
        first: Each coordinate's first step, with a random sign if they are `tied`.
        guess: The default scale.
    """

    start: Float[Array, " d"]
    first: Float[Array, " d"]
    guess: Float[Array, " d"]
    tied: Bool[Array, ""]

    def task(self, task: Task) -> Task:
        """The task in these coordinates. Those that are not probed are fixed at 0."""
        axes = task.dim if task.dim <= _MOST_AXES else 1
        alone = jnp.where(jnp.arange(axes) == 0, jnp.array(jnp.inf, task.dtype), 0)

        def limit(side: Array, if_tied: Array) -> Array:
            steps = jnp.where(_searched(task), (side - self.start) / self.first, 0)
            return jnp.where(self.tied, if_tied, steps[:axes])

        bounds = limit(task.lower, -alone), limit(task.upper, alone)
        scale = (self.guess / abs(self.first))[:axes]
        return Task(jnp.zeros_like(alone), scale, task.budget, bounds)


class UnitSearch(NamedTuple):
    """A search under way.

    Attributes:
        lowest, highest: The extremes of the start's finite values.
        probing: Whether the start has been measured often enough.
        gain: The decrease that the best axis promises, once levelling has begun.
        levelled: The rounds of levelling so far.
        previous: Each axis's step before the present one, or 0 if noise left its effect unclear.
        expected: The least change that the present step must show, if it is the longer one.
        unit: The default scale at first, and at the end what was found.
    """

    axes: ScaleSearch
    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    probing: Bool[Array, ""]
    gain: Float[Array, ""]
    levelled: Int[Array, ""]
    previous: Float[Array, " k"]
    expected: Float[Array, " k"]
    unit: Float[Array, " d"]
    done: Bool[Array, ""]

    @property
    def spread(self) -> Float[Array, ""]:
        """The range of the start's values."""
        return jnp.maximum(self.highest - self.lowest, 0)

    @property
    def value(self) -> Float[Array, ""]:
        """The start's value, or `inf`."""
        return self.lowest + self.spread / 2


def begin(
    key: PRNGKeyArray, start: Float[Array, " d"], rows: int, task: Task
) -> tuple[Frame, UnitSearch]:
    """A search by batches of `rows`. It is `done` at once if the budget has no room for it."""
    searched, guess = _searched(task), scale_search.plain_scale(task)
    budget = task.budget.astype(task.dtype)
    count = jnp.sum(searched, dtype=task.dtype)
    tied = (2 * count > _ROUND_SHARE * budget) | (task.dim > _MOST_AXES)
    together = guess / 10 * sampling.rademacher(key, guess.shape, task.dtype)
    frame = Frame(start, jnp.where(tied, together, scale_search.first_step(task)), guess, tied)
    own, zero = frame.task(task), jnp.zeros((), task.dtype)
    return frame, UnitSearch(
        scale_search.begin(own.x0, jnp.minimum(1, _longest_step(own)), own),
        lowest=zero + jnp.inf,
        highest=zero - jnp.inf,
        probing=jnp.array(False),
        gain=zero,
        levelled=jnp.int32(0),
        previous=own.x0,
        expected=own.x0,
        unit=guess,
        done=(count == 0) | (max(_FEWEST_REPEATS, rows) + max(2, rows) > _SEARCH_SHARE * budget),
    )


def request(search: UnitSearch, frame: Frame, rows: int, task: Task) -> Float[Array, "b d"]:
    """The next batch. Rows with nothing else to do measure the start."""
    multiples, _ = scale_search.request(search.axes, rows, frame.task(task))
    multiples = jnp.where(frame.tied, multiples[:, :1], multiples)
    probing = _searched(task) & ~search.done & search.probing
    return frame.start[None] + jnp.where(probing[None], multiples * frame.first[None], 0)


def record(
    search: UnitSearch,
    frame: Frame,
    values: Float[Array, " b"],
    spent: Float[Array, ""],
    task: Task,
) -> UnitSearch:
    """Note that batch's values, which bring the evaluations to `spent`, and judge a full round."""
    budget = task.budget.astype(task.dtype)
    probed = search._replace(axes=scale_search.record(search.axes, values))
    search = select(search.probing, probed, _record_start(search, values, spent, budget))
    left = _SEARCH_SHARE * budget - spent
    return when(
        search.axes.done & ~search.done, lambda ended: _judge(ended, frame, left, task), search
    )


def _record_start(search: UnitSearch, values: Array, spent: Array, budget: Array) -> UnitSearch:
    """Note values of the start. It takes several, since underrated noise would pass for a slope."""
    highest = jnp.max(values, where=jnp.isfinite(values), initial=-jnp.inf)
    search = search._replace(
        lowest=jnp.minimum(search.lowest, jnp.min(values)),
        highest=jnp.maximum(search.highest, highest),
    )
    wanted = jnp.where(search.spread > 0, _START_SHARE * budget, 0)
    probing = spent >= jnp.clip(wanted, _FEWEST_REPEATS, _MOST_REPEATS)
    # The scale search measures from the lower of its two values, so that one must be the middle.
    axes = scale_search.knowing_start(search.axes, search.value + search.spread / 2, search.spread)
    lost = probing & jnp.isinf(search.lowest)
    return search._replace(axes=axes, probing=probing, done=search.done | lost)


def _judge(search: UnitSearch, frame: Frame, left: Float[Array, ""], task: Task) -> UnitSearch:
    """Go on with the scale search while it has more to ask and `left` pays for it. Then level."""
    own = frame.task(task)
    lines = Parabolas.of(search.axes, search.value, search.spread, own)
    # If a longer step did not change the values in proportion, they level off or repeat. Still
    # longer ones would prove nothing, so such an axis is left alone from then on.
    saturated = lines.change < search.expected
    # Nor would they find anything where the values only rise away from a bound.
    rises = lines.walled & (lines.slope > lines.bend)
    axes = scale_search.judge(search.axes, ~saturated & ~rises, own)
    goes_on = (search.levelled == 0) & ~axes.done & (jnp.sum(axes.pending, dtype=own.dtype) <= left)
    levelled = _level(search, frame, lines.without(saturated), saturated, left, task)
    judged = select(*fusion_barrier((goes_on, search._replace(axes=axes), levelled)))

    old, step = search.axes.axes.step, judged.axes.axes.step
    # Within the default scale, a faint change that was only noise must not end the growth.
    clear = _is_clear(lines, search)
    binds = (step > old) & jnp.where(step > own.scale, ~lines.silent, clear)
    expected = jnp.where(binds, lines.change * (step / old) / 2, 0)
    return judged._replace(
        previous=jnp.where(step != old, jnp.where(clear, old, 0), search.previous),
        expected=jnp.where(step != old, expected, search.expected),
    )


def _is_clear(lines: Parabolas, search: UnitSearch) -> Bool[Array, " k"]:
    return ~lines.silent & (lines.change > _CLEAR_CHANGE * search.spread)


def _level(
    search: UnitSearch,
    frame: Frame,
    lines: Parabolas,
    saturated: Bool[Array, " k"],
    left: Float[Array, ""],
    task: Task,
) -> UnitSearch:
    """Move each step toward the one with the common bend, and probe those that moved far."""
    own, old, clear = frame.task(task), search.axes.axes.step, _is_clear(lines, search)
    gain = jnp.max(lines.gains(room=5 * _longest_step(own) / old))
    gain = jnp.where(gain > 0, gain, jnp.where(search.gain > 0, search.gain, lines.least_bend()))
    target = jnp.maximum(gain, _CLEAR_BEND * search.spread)
    most = jnp.array(_LARGEST_FACTORS, own.dtype)[search.levelled]
    # A line that rises from a bound may hide a kink very close to it, so such steps shrink faster.
    least = jnp.where(lines.walled & (10 * lines.bend < lines.slope), most**-3, 1 / most)
    factor = jnp.clip(jnp.sqrt(target / lines.sizes(target)), least, most)
    # Noise may hide an axis's effect, so its step grows. It never leaps over the default scale,
    # for a leap past a period would show a change that says nothing of the unit.
    leap = jnp.where(old > _FAIR_RATIOS[1] * own.scale, most, jnp.clip(own.scale / old, 4, most))
    factor = jnp.where(lines.silent, jnp.where((search.spread > 0) & ~saturated, leap, 1), factor)
    step = jnp.minimum(old * factor, _longest_step(own))
    moved = (own.lower < own.upper) & (jnp.maximum(step / old, old / step) > _LEVEL_WITHIN)
    pending = jnp.concatenate([jnp.zeros(2, bool), jnp.repeat(moved, 2)])

    # A unit is a step that bends by `gain`, though under noise the probes aim higher.
    multiples = old * factor * jnp.sqrt(jnp.maximum(gain, _UNIT_BEND * search.spread) / target)
    # The unit of a saturated axis lies between its last two steps.
    shortest = jnp.where(saturated, search.previous, jnp.where(clear, multiples, jnp.nan))
    longest = jnp.where(saturated, jnp.sqrt(search.previous) * jnp.sqrt(old), shortest)
    unit, guess_stands = _units(frame, shortest, longest, task)
    # A side that failed may be within reach of the new step.
    side = jnp.where(moved & lines.walled, 0, search.axes.axes.side)
    axes = search.axes.axes._replace(step=jnp.where(moved, step, old), side=side)
    return search._replace(
        axes=search.axes._replace(axes=axes, pending=pending),
        gain=gain,
        levelled=search.levelled + 1,
        unit=unit,
        done=~moved.any()
        | (guess_stands & ~jnp.any(moved & ~clear))
        | (search.levelled + 1 == len(_LARGEST_FACTORS))
        | (jnp.sum(pending, dtype=own.dtype) > left),
    )


def _units(
    frame: Frame, shortest: Float[Array, " k"], longest: Float[Array, " k"], task: Task
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """The units, from their ranges in first steps or NaN, and whether the default scale stands.

    The curvature at the start may not last, so it overrules only a default that is clearly wrong.
    """
    # A random direction meets the slope of one coordinate in d, and the bends of all.
    shortest, longest = (
        jnp.where(frame.tied, end[:1] * task.dim**0.5, end) * abs(frame.first)
        for end in (shortest, longest)
    )
    found = jnp.clip(frame.guess, shortest, longest)
    known = _searched(task) & (found > 0) & (found < jnp.inf)
    least = jnp.min(found / frame.guess, where=known, initial=jnp.inf)
    most = jnp.max(found / frame.guess, where=known, initial=0)
    stands = (least >= _FAIR_RATIOS[0]) & (most <= _FAIR_RATIOS[1]) & (most <= _FAIR_SPREAD * least)
    return jnp.where(known & ~stands, found, frame.guess), stands


def _searched(task: Task) -> Bool[Array, " d"]:
    """The coordinates that lack a unit. Discrete and periodic ones have their own."""
    assert task.guessed is not None
    free = task.guessed & (task.lower < task.upper)
    return free if task.period is None else free & jnp.isinf(task.period)


def _longest_step(own: Task) -> Float[Array, " k"]:
    return scale_search.within_room(own.scale * jnp.inf, own)
