"""The Nelder-Mead simplex search, one evaluation a step."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.direct_search import BLIND_ROUNDS, check_rows, negligible, rows_field
from randjax.algorithms.shared.folding import fold, unfold
from randjax.algorithms.shared.migration import after_opening
from randjax.algorithms.shared.stored import restored
from randjax.algorithms.warm_up import WarmUp
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import fusion_barrier, when
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.wrapper import Composite

MAX_DIM = 2000

# The phases. The last two visit the vertices one by one.
_REFLECT, _EXPAND, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE, _SHRINK, _MEASURE = range(6)
# A simplex with no finite value flips and grows by this factor instead of shrinking.
_BLIND_FACTOR = -2.0
# A simplex that loses an axis while its values are this share of its descent apart has stalled.
_UNSETTLED = 1e-3


class NelderMeadState(NamedTuple):
    """The vertices are in no order. Near and beyond a bound they are unfolded: see `folding`.

    Attributes:
        moving: The vertex that the next point may replace.
        waiting: The vertices that a shrink, or the first measuring, has yet to visit.
        pivot: The vertex that a shrink closes in on.
        to_beat: What an expansion or contraction must beat. In a shrink, the pivot's value.
        first_value: The first finite value.
        flattened: Rounding hid some coordinate before the values had settled.
    """

    simplex: Float[Array, "d+1 d"]
    values: Float[Array, " d+1"]
    phase: Int[Array, ""]
    moving: Int[Array, ""]
    waiting: Bool[Array, " d+1"]
    pivot: Int[Array, ""]
    to_beat: Float[Array, ""]
    iterations: Int[Array, ""]
    stopped: Bool[Array, ""]
    first_value: Float[Array, ""]
    flattened: Bool[Array, ""]


class NelderMead(Composite):
    """The simplex search: reflect the worst vertex, then expand, contract or shrink.

    It starts from a regular simplex with a vertex at `x0`. From the same simplex and away from the
    bounds, it visits the points of `scipy.optimize.minimize(method="Nelder-Mead")`. Space is
    folded smoothly at the bounds, so that the simplex never goes flat against one.

    Args:
        edge: The first simplex's edge l: a number, or one for each coordinate. By default `scale`,
            and if that is not given either, the method first finds one.
        simplex: In place of `x0` and `edge`: the first simplex, as d + 1 rows of flat points.
        tolerance: δ. Stop when `√(Σ(f_i − f_best)²/d) ≤ δ`. By default it stops when rounding
            hides the simplex, or the differences between its values.
        reflection, expansion, contraction, shrinkage: By default 1, 2, ½ and ½.
        adaptive: Use the defaults 1, 1 + 2/d, ¾ − 1/2d and 1 − 1/d of Gao and Han, as SciPy does
            with `adaptive=True`. They suit d above 10 or so.
        remeasure: Measure the best vertex afresh in each shrink, along with the others, so that
            one lucky value does not pin the simplex.
        fence: A radius about `x0`. A point beyond it counts as infinite, and costs no evaluation.

    Reference:
        Koplyk, Polenitsa and Ostapova (2009), "Search of the global extremum of a function
        determined by a simulation model", where it is the S² method.
    """

    edge: Number | None = number(None, above=0, per_coordinate=True)
    simplex: Any = rows_field()
    tolerance: Number | None = number(None, at_least=0)
    reflection: Number = number(1.0, above=0)
    expansion: Number | None = number(None, above=1)
    contraction: Number | None = number(None, above=0, below=1)
    shrinkage: Number | None = number(None, above=0, below=1)
    adaptive: bool = option(False)
    remeasure: bool = option(False)
    fence: Number | None = number(None, above=0)

    revision: ClassVar[int] = 3
    traits: ClassVar[Traits] = Traits(randomized=False)

    def __check_init__(self) -> None:
        check_rows("NelderMead: simplex", self.simplex)
        if self.simplex is not None and self.edge is not None:
            raise ValueError("NelderMead: give simplex or edge, not both.")

    def check(self, dim: int) -> None:
        check_simplex_dim(type(self).__name__, dim)
        if self.simplex is not None and self.simplex.shape != (dim + 1, dim):
            raise ValueError(
                f"NelderMead: simplex must have shape {(dim + 1, dim)}, one vertex in each row, "
                f"because x0 has {dim} coordinates; got {self.simplex.shape}."
            )

    def method_for(self, dim: int) -> Algorithm:
        sized = any(size is not None for size in (self.edge, self.simplex, self.fence))
        return _Simplex(self) if sized else WarmUp(_Simplex(self), inform_method=False)

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        return after_opening(stored, fresh, task, lambda like: restored(like, stored, ".method"))


class _Simplex(Algorithm):
    """The search itself, once it has a scale."""

    options: NelderMead

    def start(self, key: PRNGKeyArray, task: Task) -> NelderMeadState:
        if self.options.simplex is None:
            simplex = self._regular_simplex(task)
        else:
            simplex = jax.vmap(unfold, (0, None))(self.options.simplex, task)
        zero = jnp.int32(0)
        return NelderMeadState(
            simplex=simplex,
            values=jnp.full(task.dim + 1, jnp.inf, task.dtype),
            phase=jnp.int32(_MEASURE),
            moving=zero,
            waiting=self._vertices(task)[0],
            pivot=zero,
            to_beat=jnp.array(jnp.inf, task.dtype),
            iterations=zero,
            stopped=jnp.zeros((), bool),
            first_value=jnp.array(jnp.inf, task.dtype),
            flattened=jnp.zeros((), bool),
        )

    def propose(self, key: PRNGKeyArray, state: NelderMeadState, task: Task) -> Batch:
        # Every move takes one vertex along a line: to the others' centroid, or to the pivot.
        vertex = fusion_barrier(state.simplex[state.moving])
        used, dim = self._vertices(task)
        toward = _indices(task) == state.pivot
        toward = jnp.where(state.phase == _SHRINK, toward, used)
        offsets = jnp.where(toward[:, None], state.simplex - vertex[None], 0)
        step = self._reach(state, dim) * jnp.sum(offsets, axis=0)
        trial = fusion_barrier(jnp.where(jnp.isfinite(vertex + step), vertex + step, vertex))

        x = trial if task.bounds is None else fold(trial, task)
        # A simplex a few roundings wide can cycle for ever, so that width counts as none.
        memo = (trial, negligible((trial - vertex) / 4, vertex, task))
        if self.options.fence is None:
            return Batch(x[None], memo=memo)
        inside = jnp.sum(((x - task.x0) / self.options.fence) ** 2) <= 1
        return Batch(jnp.where(inside, x, task.x0)[None], mask=inside[None], memo=memo)

    def update(
        self, state: NelderMeadState, batch: Batch, values: Float[Array, " 1"], task: Task
    ) -> NelderMeadState:
        (trial, tiny), value, phase = batch.memo, values[0], state.phase
        used, dim = self._vertices(task)
        indices = _indices(task)
        if batch.distance is not None:
            value = _penalised(value, batch.distance[0], state.first_value)

        # A reflection is kept if it beats the second-worst vertex, even if an expansion follows.
        beaten = jnp.sum(used & (value < state.values), dtype=jnp.int32)
        reflecting, sweeping = phase == _REFLECT, phase >= _SHRINK
        is_best = value < jnp.min(state.values)
        kept = jnp.where(reflecting, is_best | (beaten > 1), sweeping | (value < state.to_beat))
        kept |= (phase == _CONTRACT_OUTSIDE) & (value == state.to_beat)
        kept, beaten, is_best = fusion_barrier((kept, beaten, is_best))
        replaced = kept & (indices == state.moving)
        scores = jnp.where(replaced, value, state.values)

        lowest, highest = fusion_barrier(
            (jnp.min(scores), jnp.max(jnp.where(used, scores, -jnp.inf)))
        )
        shrinks = ~kept & ((phase == _CONTRACT_OUTSIDE) | (phase == _CONTRACT_INSIDE))
        pivot = jnp.where(shrinks, _first(scores == lowest), state.pivot)
        shrunk = used if self.options.remeasure else used & (indices != pivot)
        waiting = jnp.where(shrinks, shrunk, state.waiting & (indices != state.moving))
        # A shrink goes from the best vertex to the worst, as SciPy's does.
        waiting, pivot, next_value = fusion_barrier(
            (waiting, pivot, jnp.min(jnp.where(waiting, scores, jnp.inf)))
        )
        following = fusion_barrier(_first(waiting & (scores == next_value)))
        sweeps_on = following <= task.dim

        contraction = jnp.where(beaten > 0, _CONTRACT_OUTSIDE, _CONTRACT_INSIDE)
        second_try = reflecting & (is_best | ~kept)
        ended = ~(second_try | sweeps_on)
        next_phase = jnp.where(is_best, _EXPAND, contraction).astype(jnp.int32)
        next_phase = jnp.where(sweeps_on, jnp.maximum(phase, _SHRINK), next_phase)
        worst = jnp.max(jnp.where(used & (scores == highest), indices, 0))
        iterations = state.iterations + (ended & (phase != _MEASURE)).astype(jnp.int32)

        if self.options.tolerance is None:
            # Equal values may straddle a minimum, so they count only if a shrink leaves them so.
            rounding = jnp.finfo(task.dtype).eps * jnp.abs(lowest)
            level = ended & (phase == _SHRINK) & (highest - lowest <= rounding)
            stopped = level | (reflecting & tiny)
        else:
            unit = jnp.maximum(self.options.tolerance, jnp.finfo(task.dtype).tiny)
            stopped = ended & (jnp.sum(jnp.where(used, (scores - lowest) / unit, 0) ** 2) <= dim)
        flattens = (phase >= _CONTRACT_INSIDE) & _is_unsettled(state.first_value, lowest, highest)
        flattens &= (highest < jnp.inf) & when(flattens, lambda _: _is_flat(state, task), flattens)
        return NelderMeadState(
            simplex=jnp.where(replaced[:, None], trial[None], state.simplex),
            values=scores,
            phase=jnp.where(ended, _REFLECT, next_phase),
            moving=jnp.where(ended, worst, jnp.where(sweeps_on, following, state.moving)),
            waiting=waiting,
            pivot=pivot,
            to_beat=jnp.where(
                sweeps_on, jnp.where(shrinks, lowest, state.to_beat), jnp.minimum(value, highest)
            ),
            iterations=iterations,
            stopped=jnp.where(jnp.isfinite(lowest), stopped, iterations >= BLIND_ROUNDS),
            first_value=jnp.where(jnp.isfinite(state.first_value), state.first_value, value),
            flattened=state.flattened | flattens,
        )

    def estimate(self, state: NelderMeadState, task: Task) -> tuple[Array, Array]:
        return fold(state.simplex[jnp.argmin(state.values)], task), jnp.min(state.values)

    def converged(self, state: NelderMeadState, task: Task) -> Bool[Array, ""]:
        return state.stopped

    def collapsed(self, state: NelderMeadState, task: Task) -> Bool[Array, ""] | bool:
        highest = jnp.max(state.values, where=state.values < jnp.inf, initial=-jnp.inf)
        unsettled = _is_unsettled(state.first_value, jnp.min(state.values), highest)
        return self.options.tolerance is None and state.flattened | unsettled

    def _vertices(self, task: Task) -> tuple[Bool[Array, " d+1"], Float[Array, ""]]:
        """The vertices in use, and their dimension: a pinned coordinate needs no vertex."""
        if task.bounds is None or self.options.simplex is not None:
            return jnp.ones(task.dim + 1, bool), jnp.asarray(task.dim, task.dtype)
        free = task.lower < task.upper
        dim = jnp.maximum(jnp.sum(free.astype(task.dtype)), 1)
        return jnp.concatenate([jnp.ones(1, bool), free]), dim

    def _regular_simplex(self, task: Task) -> Float[Array, "d+1 d"]:
        edge = task.scale if self.options.edge is None else self.options.edge
        if self.options.edge is None and self.options.fence is not None:
            edge = jnp.minimum(edge, self.options.fence / 2)
        # Each coordinate goes up, unless it lacks the room and has more below.
        above, below = task.upper - task.x0, task.x0 - task.lower
        edge = jnp.where(
            (above < edge) & (above < below), -jnp.minimum(edge, below), jnp.minimum(edge, above)
        )
        _, dim = self._vertices(task)
        across = (jnp.sqrt(dim + 1) - 1) / (dim * 2**0.5)
        offsets = across + jnp.eye(task.dim, dtype=task.dtype) / 2**0.5
        vertices = jnp.concatenate([task.x0[None], task.x0[None] + offsets * edge[None]])
        return jax.vmap(unfold, (0, None))(vertices, task)

    def _reach(self, state: NelderMeadState, dim: Float[Array, ""]) -> Float[Array, ""]:
        """The phase's step, as a multiple of the summed offsets of the vertices it heads for."""
        # The adapted values are the classic ones at d = 2.
        n = jnp.maximum(dim, 2) if self.options.adaptive else 2
        expansion = 1 + 2 / n if self.options.expansion is None else self.options.expansion
        contraction = (
            0.75 - 0.5 / n if self.options.contraction is None else self.options.contraction
        )
        shrinkage = 1 - 1 / n if self.options.shrinkage is None else self.options.shrinkage
        reaches = {
            _REFLECT: (1 + self.options.reflection) / dim,
            _EXPAND: (1 - expansion) / dim,  # from the reflected point
            _CONTRACT_OUTSIDE: (1 + contraction * self.options.reflection) / dim,
            _CONTRACT_INSIDE: (1 - contraction) / dim,
            _SHRINK: 1 - jnp.where(jnp.isfinite(state.to_beat), shrinkage, _BLIND_FACTOR),
        }
        reach = jnp.zeros_like(dim)
        for phase, value in reaches.items():
            reach = jnp.where(state.phase == phase, value, reach)
        return reach


def check_simplex_dim(name: str, dim: int) -> None:
    """Raise if a simplex in `dim` dimensions is too large to be of use."""
    if dim > MAX_DIM:
        raise ValueError(
            f"{name} keeps a simplex of (d + 1)·d numbers, so it takes at most {MAX_DIM:,} "
            f'coordinates, and x0 has {dim:,}. Use "spsa" or "adaptive_matyas".'
        )


def _penalised(value: Array, distance: Array, first: Array) -> Float[Array, ""]:
    """A repaired point keeps less of its gain the farther it was moved. No minimum shifts."""
    penalty = abs(first - value) * distance**2 / (1 + distance**2)
    return jnp.where(jnp.isfinite(penalty), value + penalty, value)


def _is_unsettled(first: Array, lowest: Array, highest: Array) -> Bool[Array, ""]:
    eps = float(jnp.finfo(lowest.dtype).eps)
    return highest - lowest > _UNSETTLED * (first - lowest) + eps**0.75 * abs(lowest) + eps


def _is_flat(state: NelderMeadState, task: Task) -> Bool[Array, ""]:
    """Whether rounding hides the simplex along some free coordinate."""
    low, high = jnp.min(state.simplex, axis=0), jnp.max(state.simplex, axis=0)
    hidden = high - low <= float(jnp.finfo(task.dtype).eps) ** 0.75 * abs(high)
    return jnp.any(hidden & (task.lower < task.upper))


def _indices(task: Task) -> Int[Array, " d+1"]:
    return jnp.arange(task.dim + 1, dtype=jnp.int32)


def _first(flags: Bool[Array, " n"]) -> Int[Array, ""]:
    """The index of the first true flag, or n. Under vmap this is faster than `argmax`."""
    return jnp.min(jnp.where(flags, jnp.arange(len(flags), dtype=jnp.int32), len(flags)))
