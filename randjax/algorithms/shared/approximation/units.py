"""A unit for each coordinate, in which the objective bends about equally along every axis.

`scale_search` finds each step to within a few decades, which is enough for a method that learns a
covariance. Gradient steps learn none, so further rounds level the steps, until each bends the
values by as much as the best axis has to gain.

The search runs in coordinates of its own, which count first steps from the start. If the budget
cannot pay for every axis, they are *tied*: only the first is probed, and it moves all of them.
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
# The largest change of a step in each round of levelling. It falls, so that a wall ends in a halt.
_LARGEST_CHANGES = (300.0, 30.0, 5.0, 5.0)
_LEVEL_WITHIN = 3.0
# In spreads of the start's values: a bend that can be measured well, and the least of a unit.
_CLEAR_BEND, _UNIT_BEND = 20.0, 2.0
# The guess stands if the units are multiples of it within this range, and this near each other.
_FAIR_MULTIPLES, _FAIR_SPREAD = (1 / 30, 10.0), 10.0


class Frame(NamedTuple):
    """The search's coordinates. `first` is each first step, with a random sign if `tied`."""

    start: Float[Array, " d"]
    first: Float[Array, " d"]
    tied: Bool[Array, ""]

    def task(self, task: Task) -> Task:
        """The task in these coordinates. Those that are not probed are fixed at 0."""
        axes = task.dim if task.dim <= _MOST_AXES else 1
        alone = jnp.where(jnp.arange(axes) == 0, jnp.array(jnp.inf, task.dtype), 0)

        def limit(side: Array, if_tied: Array) -> Array:
            steps = jnp.where(_searched(task), (side - self.start) / self.first, 0)
            return jnp.where(self.tied, if_tied, steps[:axes])

        bounds = limit(task.lower, -alone), limit(task.upper, alone)
        return Task(jnp.zeros_like(alone), jnp.ones_like(alone), task.budget, bounds)


class UnitSearch(NamedTuple):
    """A search under way.

    Attributes:
        lowest, highest: Of the start's finite values.
        probing: Whether the start has been measured often enough.
        gain: What the best axis has to gain, once levelling has begun.
        levelled: The rounds of levelling so far.
        unit: The guess, and at the end what was found.
    """

    axes: ScaleSearch
    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    probing: Bool[Array, ""]
    gain: Float[Array, ""]
    levelled: Int[Array, ""]
    unit: Float[Array, " d"]
    done: Bool[Array, ""]

    @property
    def spread(self) -> Float[Array, ""]:
        """How far the start's values lie apart."""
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
    frame = Frame(start, jnp.where(tied, together, scale_search.first_step(task)), tied)
    own, zero = frame.task(task), jnp.zeros((), task.dtype)
    return frame, UnitSearch(
        scale_search.begin(own.x0, jnp.minimum(1, _longest_step(own)), own),
        lowest=zero + jnp.inf,
        highest=zero - jnp.inf,
        probing=jnp.array(False),
        gain=zero,
        levelled=jnp.int32(0),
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
    """Noise that is taken for too small would pass for a change, so it gets several samples."""
    highest = jnp.max(values, where=jnp.isfinite(values), initial=-jnp.inf)
    search = search._replace(
        lowest=jnp.minimum(search.lowest, jnp.min(values)),
        highest=jnp.maximum(search.highest, highest),
    )
    wanted = jnp.where(search.spread > 0, _START_SHARE * budget, 0)
    probing = spent >= jnp.clip(wanted, _FEWEST_REPEATS, _MOST_REPEATS)
    # The scale search measures from the lower of its two values.
    axes = scale_search.knowing_start(search.axes, search.value + search.spread / 2, search.spread)
    lost = probing & jnp.isinf(search.lowest)
    return search._replace(axes=axes, probing=probing, done=search.done | lost)


def _judge(search: UnitSearch, frame: Frame, left: Float[Array, ""], task: Task) -> UnitSearch:
    """Go on with the scale search while it has more to ask and `left` pays for it. Then level."""
    own = frame.task(task)
    lines = Parabolas.of(search.axes, search.value, search.spread, own)
    # A longer step up a slope would find nothing.
    axes = scale_search.judge(search.axes, ~(lines.walled & (lines.slope > lines.bend)), own)
    goes_on = (search.levelled == 0) & ~axes.done & (jnp.sum(axes.pending, dtype=own.dtype) <= left)
    levelled = _level(search, frame, lines, left, task)
    return select(*fusion_barrier((goes_on, search._replace(axes=axes), levelled)))


def _level(
    search: UnitSearch, frame: Frame, lines: Parabolas, left: Float[Array, ""], task: Task
) -> UnitSearch:
    """Move each step toward the one with the common bend, and probe those that moved far."""
    own, old = frame.task(task), search.axes.axes.step
    gain = jnp.max(lines.gains(room=5 * _longest_step(own) / old))
    gain = jnp.where(gain > 0, gain, jnp.where(search.gain > 0, search.gain, lines.least_bend()))
    target = jnp.maximum(gain, _CLEAR_BEND * search.spread)

    most = jnp.array(_LARGEST_CHANGES, own.dtype)[search.levelled]
    # A line can be followed far, and one that rises from a wall may have a kink at its foot.
    least = jnp.where(lines.walled & (10 * lines.bend < lines.slope), most**-3, 1 / most)
    change = jnp.clip(jnp.sqrt(target / lines.sizes(target)), least, most)
    # Without noise, the scale search has already tried all that could break a silence.
    change = jnp.where(lines.silent, jnp.where(search.spread > 0, most, 1), change)
    step = jnp.minimum(old * change, _longest_step(own))
    moved = (own.lower < own.upper) & (jnp.maximum(step / old, old / step) > _LEVEL_WITHIN)
    pending = jnp.concatenate([jnp.zeros(2, bool), jnp.repeat(moved, 2)])

    multiples = old * change * jnp.sqrt(jnp.maximum(gain, _UNIT_BEND * search.spread) / target)
    doubtful = lines.change <= 3 * lines.noise
    unit, guess_stands = _units(frame, jnp.where(lines.silent, jnp.nan, multiples), doubtful, task)
    # A side that failed may be within reach of the new step.
    side = jnp.where(moved & lines.walled, 0, search.axes.axes.side)
    axes = search.axes.axes._replace(step=jnp.where(moved, step, old), side=side)
    return search._replace(
        axes=search.axes._replace(axes=axes, pending=pending),
        gain=gain,
        levelled=search.levelled + 1,
        unit=unit,
        done=~moved.any()
        | (guess_stands & ~jnp.any(moved & doubtful))
        | (search.levelled + 1 == len(_LARGEST_CHANGES))
        | (jnp.sum(pending, dtype=own.dtype) > left),
    )


def _units(
    frame: Frame, multiples: Float[Array, " k"], doubtful: Bool[Array, " k"], task: Task
) -> tuple[Float[Array, " d"], Bool[Array, ""]]:
    """The units, from multiples of the first steps or NaN, and whether they are just the guess.

    Curvature at the start may not last, so it overrules only a guess that is clearly wrong. A
    `doubtful` change may be noise, and a unit that is too small would freeze its coordinate.
    """
    # A random direction meets the slope of one coordinate in d, and the bends of all.
    multiples = jnp.where(frame.tied, multiples[:1] * task.dim**0.5, multiples)
    doubtful = jnp.where(frame.tied, doubtful[:1], doubtful)
    found, guess = multiples * abs(frame.first), scale_search.plain_scale(task)
    known = _searched(task) & (found > jnp.where(doubtful, guess, 0)) & (found < jnp.inf)
    least = jnp.min(found / guess, where=known, initial=jnp.inf)
    most = jnp.max(found / guess, where=known, initial=0)
    stands = (least >= _FAIR_MULTIPLES[0]) & (most <= _FAIR_MULTIPLES[1])
    stands &= most <= _FAIR_SPREAD * least
    return jnp.where(known & ~stands, found, guess), stands


def _searched(task: Task) -> Bool[Array, " d"]:
    assert task.guessed is not None
    free = task.guessed & (task.lower < task.upper)
    return free if task.discrete is None else free & ~task.discrete


def _longest_step(own: Task) -> Float[Array, " k"]:
    return scale_search.first_step(own.replace(scale=own.scale * jnp.inf))
