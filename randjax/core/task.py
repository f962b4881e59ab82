"""What a method is told about its problem: start, bounds, scale and budget, all flat."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from randjax.checks.fields import is_traced, whole_number
from randjax.core.noise import NoiseEstimate
from randjax.variables.bounds import read_bounds
from randjax.variables.layout import Layout
from randjax.variables.markers.box import read_box
from randjax.variables.markers.marker import namespace

# Counters are int32. The margin leaves room to add a batch to any count.
MAX_BUDGET = 2_000_000_000
_PLANNED_EVALUATIONS_PER_DIM = 1000
_STEPS_ACROSS_BOUNDS = 5
_BOX_RADIUS_IN_STEPS = 3


class Task(eqx.Module):
    """The problem as a method's hooks see it.

    Attributes:
        x0: The start, within the bounds.
        scale: A typical step for each coordinate. Always positive.
        budget: The evaluations to plan for; 1,000 a dimension if the user named no budget. The
            core enforces the limit, so a method uses this only to fit its schedules.
        bounds: `(lower, upper)`, possibly infinite or equal, or `None`.
        guessed: The coordinates whose `scale` the user did not give, or `None` if there is none.
            A discrete coordinate has a unit of its own, and is never among them.
        discrete: The coordinates of `Integer` and `Choice` variables, or `None` if there is none.
            The objective sees them rounded, as by `snap`. Their bounds lie half a unit outside
            their range. `update` gets them as they were proposed.
        unordered: Of those, the ones of a `Choice`, which count its options from 0; or `None`.
        period: Each coordinate's period or `inf`, or `None` if none has one. A periodic
            coordinate has no bounds.
        constrained: The run has `constraints`. The core moves each proposed point into them, as
            it clips it to the bounds, and `x0` is feasible. See `Batch.guide`.
        noise: What a warm-up has learnt of the noise, or `None` if there was none.
        scale_range: From a warm-up: the first step for a local search, and the widest scale that
            a restart should try. `scale` lies between them.
        spent: The part of `budget` that a warm-up or other methods have spent.
        seeded: Whether the objective draws from the run's keys, so that `Batch.streams` can share
            its noise. A rig does not. `None` if that is unknown.
        phases: The names of the method's phases that this program must handle, or `None` for
            all of them. See `in_phase`.
    """

    x0: Float[Array, " d"]
    scale: Float[Array, " d"]
    budget: Int[Array, ""]
    bounds: tuple[Float[Array, " d"], Float[Array, " d"]] | None
    guessed: Bool[Array, " d"] | None = None
    discrete: Bool[Array, " d"] | None = None
    unordered: Bool[Array, " d"] | None = None
    period: Float[Array, " d"] | None = None
    constrained: bool = eqx.field(default=False, static=True)
    noise: NoiseEstimate | None = None
    scale_range: tuple[Float[Array, " d"], Float[Array, " d"]] | None = None
    spent: Int[Array, ""] | None = None
    seeded: Bool[Array, ""] | None = None
    phases: tuple[str, ...] | None = eqx.field(default=None, static=True)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.x0.shape[-1]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The dtype of points and of values."""
        return self.x0.dtype

    @property
    def is_plain(self) -> bool:
        """Whether points are evaluated as proposed, neither rounded nor repaired."""
        return self.discrete is None and not self.constrained

    @property
    def lower(self) -> Float[Array, " d"]:
        """The lower bounds, `-inf` where there is none."""
        return jnp.full(self.dim, -jnp.inf, self.dtype) if self.bounds is None else self.bounds[0]

    @property
    def upper(self) -> Float[Array, " d"]:
        """The upper bounds, `inf` where there is none."""
        return jnp.full(self.dim, jnp.inf, self.dtype) if self.bounds is None else self.bounds[1]

    @property
    def box(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """A finite box: the bounds, with `x0 ± 3 * scale` on each open side, or else a period."""
        reach = _BOX_RADIUS_IN_STEPS * self.scale
        if self.period is not None:
            reach = jnp.where(jnp.isfinite(self.period), self.period / 2, reach)
        return (
            jnp.where(jnp.isfinite(self.lower), self.lower, self.x0 - reach),
            jnp.where(jnp.isfinite(self.upper), self.upper, self.x0 + reach),
        )

    def clip(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The nearest points within the bounds."""
        if self.bounds is None:
            return x
        return jnp.clip(x, *(jnp.broadcast_to(side, x.shape) for side in self.bounds))

    def snap(self, x: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        """The points as the objective sees them: whole and in range in the discrete coordinates."""
        if self.discrete is None or self.bounds is None:
            return x
        xp = namespace(x, self)
        parts = self.discrete, xp.ceil(self.bounds[0]), xp.floor(self.bounds[1])
        discrete, lowest, highest = (xp.broadcast_to(part, x.shape) for part in parts)
        # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
        return xp.where(discrete, xp.minimum(xp.maximum(xp.round(x), lowest), highest) + 0.0, x)

    def contains(self, x: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
        """Whether each point is within the bounds."""
        return jnp.all(self.clip(x) == x, axis=-1)

    def in_phase(self, name: str, flag: Bool[Array, ""] | bool) -> Bool[Array, ""] | bool:
        """A phase's `flag`, or a plain bool if the driver knows it, so no dead code is traced."""
        if self.phases is None:
            return flag
        return name in self.phases and (len(self.phases) == 1 or flag)

    def replace(self, **changes: Any) -> "Task":
        """A copy with some attributes changed, for a wrapper to hand to its inner method."""
        return dataclasses.replace(self, **changes)


def read_budget(budget: Any) -> int:
    """Check a user's budget."""
    count = whole_number("budget", budget, at_least=1)
    if count > MAX_BUDGET:
        raise ValueError(f"budget must be at most {MAX_BUDGET:,}, got {budget!r}.")
    return count


def read_task(
    x0: PyTree, bounds: Any, scale: PyTree, budget: int | None
) -> tuple[Task, Layout, Bool[Array, ""]]:
    """Flatten and check a user's arguments.

    Known values that are wrong raise. Traced ones cannot, so the last result says whether they
    were valid.
    """
    layout, start = Layout.of(x0)
    sides = None if bounds is None else read_bounds(bounds, layout)
    given_scale = None if scale is None else layout.spread("scale", scale, np.nan)
    box = read_box(layout, sides, given_scale) if layout.markers else None
    if box is not None:
        layout, sides, given_scale = box.layout, box.axes[:2], box.scale

    xp: Any = jnp if is_traced(start, sides, given_scale, box) else np
    valid = _require(abs(start) < np.inf, "x0 must be finite", x0=start)
    step = xp.maximum(abs(start), 1)
    if sides is not None:
        lower, upper = sides
        valid &= _require(
            lower <= upper, "bounds must have lower <= upper", lower=lower, upper=upper
        )
        valid &= _require(
            (lower <= start) & (start <= upper),
            "x0 must lie within bounds; move x0 or widen the bounds",
            x0=start,
            lower=lower,
            upper=upper,
        )
        start = xp.clip(start, lower, upper)
        width = upper / _STEPS_ACROSS_BOUNDS - lower / _STEPS_ACROSS_BOUNDS
        step = xp.where(xp.isfinite(width) & (width > 0), width, step)
    if box is not None:
        step = xp.maximum(step, box.axes.least_step)
        step = xp.where(box.axes.period < np.inf, box.axes.period / _STEPS_ACROSS_BOUNDS, step)
    guessed: Any = np.ones(layout.dim, bool)
    if given_scale is not None:
        guessed = xp.isnan(given_scale) if _has_gaps(scale) else None
        step = given_scale if guessed is None else xp.where(guessed, step, given_scale)
        valid &= _require((step > 0) & (step < np.inf), "scale must be positive", scale=step)

    if budget is None:
        budget = min(_PLANNED_EVALUATIONS_PER_DIM * layout.dim, MAX_BUDGET)
    planned: Any = np.asarray(budget, np.int32)
    kinds = {} if box is None else box.kinds
    if guessed is not None and "discrete" in kinds:
        guessed = guessed & ~kinds["discrete"]
    return Task(start, step, planned, sides, guessed, **kinds), layout, valid


def _has_gaps(scale: PyTree) -> bool:
    """Whether `scale` leaves some coordinates to the default, with `None`."""
    return any(leaf is None for leaf in jax.tree.leaves(scale, is_leaf=lambda leaf: leaf is None))


def _require(holds: Bool[Array, " d"], message: str, **shown: Float[Array, " d"]) -> Any:
    if not is_traced(holds) and not holds.all():
        i = int(np.argmin(holds))
        values = ", ".join(f"{name} = {vector[i]!s}" for name, vector in shown.items())
        raise ValueError(f"{message}. Coordinate {i} has {values}.")
    return holds.all()
