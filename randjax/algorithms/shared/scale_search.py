"""Finding a useful step for each coordinate, whatever its unit.

Two probes along an axis give a parabola: the values rise by `slope·t + curvature·t²` at t steps
from the start. A step is too short if the values hardly change, or if the parabola's minimum lies
far beyond it. It is too long if the curvature dwarfs the best gain that any axis has shown. Such
steps are rescaled and probed again, by ever larger factors, so many decades take few rounds. Only
ratios of differences are used, so neither the objective's offset nor its unit matters.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.core.task import Task

MAX_ROUNDS = 7
FIRST_STEP_IN_SCALES = 0.75
# The first step, as a share of a coordinate's size, and of the bounds' width.
_SHARE_OF_SIZE, _SHARE_OF_WIDTH = 0.1, 0.15
# Bounds this many times wider than the start's size say what is allowed, not what is likely.
_LOOSE_BOUNDS = 100.0
# A step is too long if its curvature is 1,000 times the best gain. It is too short if its slope is
# 300 times its curvature, or if it changes the value by less than 1e-7 of that gain.
_LARGEST_CURVATURE, _FARTHEST_MINIMUM, _FAINTEST_CHANGE = 1000.0, 300.0, 1e-7
_MOST_DECADES = 6
# Under noise, a step beyond the plain scale must change the value four times as much as a shorter
# one need, and by 2% of the best gain, since one repeat may understate the noise. If it does not
# at 20 times that scale, the coordinate is taken to have no effect.
_CLEAR_CHANGE, _CLEAR_SHARE, _IDLE_IN_SCALES = 4.0, 0.02, 20.0


class Axes(NamedTuple):
    """What is known of each coordinate.

    Attributes:
        too_short, too_long: The longest and the shortest step that proved to be so.
        side: 0 to probe both ways; 1 or -1 if the other way has no finite value.
        reach: The steps to the parabola's minimum, from 1 to 10.
        longest: The steps beyond which the parabola dwarfs any gain, or 10 if that is more.
        descent: How far the values fell along a straight slope, at a step that was too short.
    """

    step: Float[Array, " d"]
    too_short: Float[Array, " d"]
    too_long: Float[Array, " d"]
    side: Float[Array, " d"]
    reach: Float[Array, " d"]
    longest: Float[Array, " d"]
    descent: Float[Array, " d"]


class ScaleSearch(NamedTuple):
    """A search under way.

    Attributes:
        values: Two for the start, then two for each axis.
        pending: Those that this round has yet to measure.
    """

    start: Float[Array, " d"]
    axes: Axes
    values: Float[Array, " 2*d+2"]
    pending: Bool[Array, " 2*d+2"]
    rounds: Int[Array, ""]

    @property
    def done(self) -> Bool[Array, ""]:
        return ~jnp.any(self.pending)


def plain_scale(task: Task) -> Float[Array, " d"]:
    """The scale before anything is measured: the task's own, unless loose bounds gave it."""
    if task.guessed is None:
        return task.scale
    loose = task.guessed & ~is_boxed(task)
    return jnp.where(loose, jnp.minimum(task.scale, jnp.maximum(abs(task.x0), 1)), task.scale)


def found_scale(axes: Axes, task: Task) -> Float[Array, " d"]:
    """A scale for a wide search. The plain one stays wherever the probes do not contradict it."""
    plain = plain_scale(task)
    if task.guessed is None:
        return plain
    suits = (axes.step <= plain) & (plain <= 1.01 * axes.longest * axes.step)
    measured = jnp.minimum(axes.step * jnp.maximum(axes.reach, 3), _room(task))
    return jnp.where(suits | ~task.guessed, plain, measured)


def found(axes: Axes, task: Task) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The step and the scale so far. A step that grew without showing a change is not believed."""
    step = jnp.where(jnp.isinf(axes.longest) & (axes.too_short > 0), first_step(task), axes.step)
    return step, found_scale(axes._replace(step=step), task)


def widest_scale(task: Task) -> Float[Array, " d"]:
    """What the bounds or the start's size suggest. Probes see one basin, and others lie farther."""
    return jnp.minimum(plain_scale(task), jnp.where(is_boxed(task), jnp.inf, _size(task)))


def restart_task(restarts: Int[Array, ""], task: Task) -> Task:
    """The task with a scale and a `box` for a restart, which looks beyond the first basin.

    After a warm-up, the scale grows tenfold with each restart up to the widest, and loose bounds
    give way to a box about the start.
    """
    if task.scale_range is None:
        return task
    growth = 10.0 ** jnp.minimum(restarts, 3).astype(task.dtype)
    task = task.replace(scale=jnp.minimum(growth * task.scale, task.scale_range[1]))
    if task.bounds is None:
        return task
    sides = zip(task.replace(bounds=None).box, task.box, strict=True)
    lower, upper = (jnp.where(is_boxed(task), wide, task.clip(near)) for near, wide in sides)
    return task.replace(bounds=(lower, upper))


def anywhere(normals: Float[Array, " d"], task: Task) -> Float[Array, " d"]:
    """A uniform point of the task's box, made from standard normal draws."""
    lower, upper = task.box
    share = (1 + jax.lax.erf(normals * 0.5**0.5)) / 2
    return (1 - share) * lower + share * upper


def first_step(task: Task, boldness: Array | float = 1) -> Float[Array, " d"]:
    """The step to try first. `boldness` multiplies those that only the start's size suggests."""
    step = FIRST_STEP_IN_SCALES * task.scale
    if task.guessed is not None:
        sized = boldness * _SHARE_OF_SIZE * _size(task)
        step = jnp.where(task.guessed & ~is_boxed(task), sized, step)
    return within_room(step, task)


def within_room(step: Float[Array, " d"], task: Task) -> Float[Array, " d"]:
    """A step that fits the bounds and the period, and is whole where the coordinate is."""
    step = jnp.minimum(step, _room(task))
    return step if task.discrete is None else jnp.where(task.discrete, jnp.ceil(step), step)


def begin(start: Float[Array, " d"], step: Float[Array, " d"], task: Task) -> ScaleSearch:
    """A search about `start` that has measured nothing."""
    zeros = jnp.zeros_like(step)
    return ScaleSearch(
        start,
        Axes(step, zeros, zeros + jnp.inf, zeros, zeros + 1, zeros + jnp.inf, zeros),
        values=jnp.full(2 * task.dim + 2, jnp.inf, task.dtype),
        pending=_both(True, _has_scale(task)),
        rounds=jnp.int32(0),
    )


def probing(
    search: ScaleSearch, axes: Bool[Array, " d"], task: Task, *, start: bool = True
) -> ScaleSearch:
    """The search with a round that probes those of these `axes` that have a scale to find."""
    return search._replace(pending=_both(start, axes & _has_scale(task)))


def settled(search: ScaleSearch, axes: Bool[Array, " d"]) -> ScaleSearch:
    """The search with these `axes` left at their present steps, and never probed again."""
    too_short = jnp.where(axes, search.axes.step, search.axes.too_short)
    pending = search.pending & _both(True, ~axes)
    return search._replace(axes=search.axes._replace(too_short=too_short), pending=pending)


def from_points(
    search: ScaleSearch, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
) -> tuple[ScaleSearch, Bool[Array, ""]]:
    """A search whose steps reach half way to the lowest of some points, and if they suffice."""
    count = min(2 * task.dim + 2, len(values))
    negated, lowest = jax.lax.top_k(-values, count)
    spread = jnp.max(abs(points[lowest] - search.start[None]), axis=0) / 2
    free = task.lower < task.upper
    suffice = (count > task.dim + 1) & jnp.isfinite(negated[-1]) & jnp.all((spread > 0) | ~free)
    axes = search.axes._replace(step=jnp.where(free, spread, search.axes.step))
    return search._replace(axes=axes, rounds=jnp.int32(MAX_ROUNDS)), suffice


def skipped(search: ScaleSearch) -> ScaleSearch:
    """The search ended where it stands."""
    return search._replace(pending=jnp.zeros_like(search.pending))


def knowing_start(search: ScaleSearch, value: Array, noise: Array) -> ScaleSearch:
    """Spare the start's measurements, given its value and how far two values of it lie apart."""
    known = jnp.stack([value - noise / 2, value + noise / 2])
    return search._replace(
        values=jnp.concatenate([known, search.values[2:]]),
        pending=search.pending & (jnp.arange(len(search.pending)) >= 2),
    )


def request(
    search: ScaleSearch, rows: int, task: Task
) -> tuple[Float[Array, "b d"], Bool[Array, " b"]]:
    """The next probes, and which of the rows hold one."""
    chosen = _assignment(search, rows)
    multiples = probe_offsets(search, task)
    shifts = jnp.where(chosen[:, 2::2], multiples[0][None], 0)
    shifts += jnp.where(chosen[:, 3::2], multiples[1][None], 0)
    return task.clip(search.start[None] + shifts * search.axes.step[None]), chosen.any(axis=1)


def record(search: ScaleSearch, values: Float[Array, " b"]) -> ScaleSearch:
    """Note the values of the last request. When it is then `done`, `judge` it."""
    chosen = _assignment(search, len(values))
    measured = chosen.any(axis=0)
    latest = jnp.sum(jnp.where(chosen, values[:, None], 0), axis=0)
    return search._replace(
        values=jnp.where(measured, latest, search.values), pending=search.pending & ~measured
    )


def judge(search: ScaleSearch, adjustable: Bool[Array, " d"], task: Task) -> ScaleSearch:
    """End a round: rescale the `adjustable` steps that are far off, and ask for them again."""
    axes, info = search.axes, jnp.finfo(task.dtype)
    base = jnp.min(search.values[:2])
    gap = abs(search.values[0] - search.values[1])
    noise = jnp.where(jnp.isfinite(gap), 2 * gap, 0) + 8 * float(info.eps) * abs(base)
    near, far = search.values[2::2] - base, search.values[3::2] - base
    a, b = probe_offsets(search, task)
    curvature = (near / a - far / b) / (a - b)
    slope = near / a - curvature * a
    finite = jnp.isfinite(curvature)
    slope, curvature = jnp.where(finite, abs(slope), 0), jnp.where(finite, curvature, jnp.inf)
    change = slope + abs(curvature)

    # If no probe has gained anything, a parabola through three wild values is a poor guide.
    promised = jnp.where(curvature > slope, slope * (slope / curvature) / 400, 0)
    gain = jnp.max(jnp.maximum(-jnp.minimum(near, far), promised))
    has_gained = gain > noise
    gain = jnp.where(has_gained, gain, jnp.max(100 * promised))
    gain = jnp.where(
        gain > noise, gain, noise + jnp.min(jnp.where(change > noise, change, jnp.inf))
    )
    blocked = (a == -b) & (jnp.isfinite(near) != jnp.isfinite(far))
    saturated = (a != -b) & (abs(near - far) < 1e-3 * abs(near)) & (abs(near) > 10 * noise)
    # Beyond a kink the values rise as straight as they fell before it.
    overshot = (axes.descent > 0) & (jnp.minimum(near, far) > 0)
    long = ~blocked & (~finite | saturated | overshot | (curvature > _LARGEST_CURVATURE * gain))
    # Far from the start, a function that repeats would sooner or later pass a faint test by luck.
    far_out = (gap > 0) & (axes.step > plain_scale(task))
    flat = change <= jnp.where(far_out, _CLEAR_CHANGE, 1) * noise
    flat |= far_out & has_gained & (change < _CLEAR_SHARE * gain)
    straight = slope > _FARTHEST_MINIMUM * (abs(curvature) + noise / 8)
    # Uphill from a wall, the minimum lies at the wall however straight the slope.
    straight &= (a == -b) | (near < 0)
    faint = jnp.isfinite(gain) & (change < _FAINTEST_CHANGE * gain)
    short = ~long & (flat | straight | faint) & (axes.step < _room(task))
    # An axis that stays flat so far out, while others gain, is idle.
    short &= ~(flat & far_out & has_gained & (axes.step > _IDLE_IN_SCALES * plain_scale(task)))
    # Without a value at the start, look ever farther for one anywhere.
    lost = ~jnp.isfinite(base)
    long, short = long & ~lost, jnp.where(lost, jnp.isinf(jnp.min(search.values)), short)

    most = 10.0 ** jnp.minimum(2**search.rounds, _MOST_DECADES).astype(task.dtype)
    shrink = jnp.where(saturated | overshot | ~finite, 0, jnp.sqrt(3 * gain / curvature))
    grow = jnp.where(straight, slope / (10 * abs(curvature) + noise), most)
    # Noise hides a change that rounding would not, and a few doublings show it.
    grow = jnp.where((flat & (gap > 0)) | lost, 4, grow)
    step = axes.step * jnp.clip(jnp.where(long, shrink, grow), 1 / most, most)
    step = jnp.clip(
        step, float(info.tiny) ** 0.75, jnp.minimum(_room(task), float(info.max) ** 0.75)
    )
    too_short = jnp.where(short, axes.step, axes.too_short)
    too_long = jnp.where(long, axes.step, axes.too_long)
    between = jnp.sqrt(too_short) * jnp.sqrt(too_long)
    step = jnp.where((step <= too_short) | (step >= too_long), between, step)

    adjustable &= task.lower < task.upper
    rescaled = (
        adjustable & (long | short) & (too_long > 5 * too_short) & (step > 0) & (step < jnp.inf)
    )
    dwarfed = _LARGEST_CURVATURE * gain
    longest = jnp.fmin(jnp.sqrt(dwarfed / abs(curvature)), dwarfed / slope)
    last = search.rounds + 1 >= MAX_ROUNDS
    step = jnp.where(rescaled, step, axes.step)
    return search._replace(
        axes=Axes(
            # A coordinate that never changed the value keeps its guess.
            step=jnp.where(adjustable & (flat | lost) & (last | ~rescaled), first_step(task), step),
            too_short=too_short,
            too_long=too_long,
            side=jnp.where(blocked & adjustable, jnp.where(jnp.isfinite(near), a, b), axes.side),
            reach=jnp.where(
                finite & ~flat & ~lost, jnp.clip(slope / (2 * abs(curvature)), 1, 10), 1
            ),
            longest=jnp.where(flat | faint | lost, jnp.inf, jnp.fmax(longest, 10)),
            descent=jnp.where(short & straight, -jnp.minimum(near, far), axes.descent),
        ),
        pending=_both(False, (rescaled | (blocked & adjustable)) & ~last),
        rounds=search.rounds + 1,
    )


def _has_scale(task: Task) -> Bool[Array, " d"]:
    free = task.lower < task.upper
    return free if task.unordered is None else free & ~task.unordered


def _size(task: Task) -> Float[Array, " d"]:
    return jnp.where(task.x0 == 0, 1, abs(task.x0))


def is_boxed(task: Task) -> Bool[Array, " d"]:
    """Whether the bounds are a guide to the scale."""
    half_width = task.upper / 2 - task.lower / 2
    # A start near zero, in a box about zero, is no sign of a small unit.
    size = jnp.where(task.lower * task.upper < 0, jnp.maximum(_size(task), 1), _size(task))
    boxed = (half_width > 0) & (half_width <= _LOOSE_BOUNDS * size)
    return boxed if task.period is None else boxed | jnp.isfinite(task.period)


def _room(task: Task) -> Float[Array, " d"]:
    """The longest step. Two of them fit on one side of any point."""
    room = _SHARE_OF_WIDTH * task.upper - _SHARE_OF_WIDTH * task.lower
    room = jnp.where(room > 0, room, jnp.inf)
    return room if task.period is None else jnp.minimum(room, _SHARE_OF_WIDTH * task.period)


def probe_offsets(search: ScaleSearch, task: Task) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """The steps from the start to each axis's probes: (1, -1), or (1, 2) or (-1, -2)."""
    step, side = search.axes.step, search.axes.side
    side = jnp.where(search.start - task.lower < step * (1 - side), 1, side)
    side = jnp.where(task.upper - search.start < step * (1 + side), -1, side)
    return jnp.where(side == 0, 1, side), jnp.where(side == 0, -1, 2 * side)


def _assignment(search: ScaleSearch, rows: int) -> Bool[Array, "b 2*d+2"]:
    """Row i takes the i-th pending measurement."""
    place = jnp.cumsum(search.pending, dtype=jnp.int32)
    return search.pending[None] & (place[None] == jnp.arange(1, rows + 1, dtype=jnp.int32)[:, None])


def _both(start: bool, axes: Bool[Array, " d"]) -> Bool[Array, " 2*d+2"]:
    return jnp.concatenate([jnp.full(2, start), jnp.stack([axes, axes], axis=1).ravel()])
