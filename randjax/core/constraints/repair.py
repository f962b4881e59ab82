"""Moving a point to the nearest feasible one, by the same steps in JAX and on the host.

Each round linearises the constraints by differences, and takes the nearest point that meets those
and the bounds. Nearness is |z| in `x = point + metric @ z`, so a method that gives its own metric
keeps its invariances (Sakamoto and Akimoto, 2022).
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from randjax.cache.memory import is_plain_call
from randjax.compiler.control_flow import select
from randjax.core.constraints import least_distance
from randjax.core.constraints.feasible_set import FeasibleSet
from randjax.core.constraints.ranks import Ranks
from randjax.core.task import Task
from randjax.variables.layout import Layout

T = TypeVar("T")

_MOST_ROUNDS = 30
# Aiming at the proposed point finds the nearest one, but may circle on a curved boundary. So the
# pull towards it fades whenever a move is not clearly shorter than the last. After so many rounds
# there is none, which is Gauss and Newton's method.
_FADING, _SHORTER, _AIMED_ROUNDS = 0.5, 0.5, 14
_NEAR = 1e-3
# In units of a residual's size: the tolerance, unless rounding is coarser.
_TOLERANCE, _TOLERANCE_IN_ROUNDINGS = 1e-10, 8


class Repaired(NamedTuple):
    """A point, snapped and within the bounds. If it is not feasible, the least violating one found.

    Attributes:
        distance: From the proposed point, in its metric.
        violation: The largest residual, or 0.
    """

    x: Any
    feasible: Any
    distance: Any
    violation: Any


class _Aim(NamedTuple):
    """A proposed point with its guide. It is `boxed` if it lies within the guide's sides."""

    point: Any
    boxed: Any
    metric: Any
    lower: Any
    upper: Any


class _Round(NamedTuple):
    x: Any
    residuals: Any
    z: Any
    pull: Any
    stride: Any
    count: Any
    done: Any
    best: Repaired


class _Linear(NamedTuple):
    """The constraints about a point. A residual's size is how much it varies with x's digits."""

    jacobian: Any
    sizes: Any


def repairs_in_numpy(constraints: FeasibleSet) -> bool:
    """Whether a `Repairer` that is made now computes in NumPy."""
    return constraints.on_host or (is_plain_call() and not jax.config.values["jax_disable_jit"])


class Repairer:
    """Repairs the points of one task.

    One that is made under `jit` or `vmap` computes in JAX. One that is made in a plain call
    computes in NumPy and compiles only the user's functions, so a new constraint is cheap.
    """

    def __init__(self, constraints: FeasibleSet, layout: Layout, task: Task) -> None:
        self._on_host = repairs_in_numpy(constraints)
        self._xp: Any = np if self._on_host else jnp
        self._task = jax.device_get(task) if self._on_host else task
        self._residuals = constraints.measurer(layout, in_numpy=self._on_host)
        self._ranks = Ranks(layout, self._xp)
        self._equal = self._xp.asarray(constraints.equal)
        self._eps = constraints.precision
        self._tolerance = max(_TOLERANCE, _TOLERANCE_IN_ROUNDINGS * self._eps)
        sides = self._task.bounds or [np.full(task.dim, s, task.dtype) for s in (-np.inf, np.inf)]
        self._lower, self._upper = map(self._task.snap, sides)

    def repair(self, point: Any, guide: Any = None) -> Repaired:
        """The feasible point nearest to `point`, as a `Guide` or else the scale measures that."""
        xp, task = self._xp, self._task
        with self._calling():
            metric, lower, upper = guide or (xp.diag(task.scale), self._lower, self._upper)
            sides = (_clip(side, self._lower, self._upper, xp) for side in (lower, upper))
            point, (lower, upper) = self._ranks.of(point), self._ranks.box(*map(task.snap, sides))
            x = task.snap(_clip(point, lower, upper, xp))
            margin = 0 if task.discrete is None else xp.where(task.discrete, 0.5, 0)
            boxed = xp.all(abs(x - point) <= margin)
            aim = _Aim(xp.where(boxed, x, point), boxed, metric, lower, upper)

            residuals = self._measure(x[None])[0]
            inside = xp.all(residuals <= 0)
            first = Repaired(x, inside, xp.zeros((), x.dtype), self._violation(residuals))
            one, done = xp.ones((), x.dtype), inside & boxed
            start = _Round(
                x, residuals, xp.zeros_like(x), one, one * np.inf, np.int32(0), done, first
            )
            best = self._loop(lambda it: ~it.done, lambda it: self._improve(it, aim), start).best
            return best._replace(x=self._ranks.places(best.x))

    def settle(self, point: Any, fallback: Any) -> Any:
        """The feasible point nearest to `point`, or `fallback` if none is found."""
        repaired = self.repair(point)
        return self._select(repaired.feasible, repaired.x, fallback)

    def holds(self, points: Any) -> Any:
        """Whether each point is within the bounds, and feasible as it stands."""

        def check(point: Any) -> Any:
            x = _clip(xp.nan_to_num(point), self._lower, self._upper, xp)
            residuals = self._measure(x[None])[0]
            tolerances = self._tolerance * self._linearise(x, residuals).sizes
            return xp.all(residuals <= tolerances) & xp.all(x == point)

        xp = self._xp
        with self._calling():
            points = self._ranks.of(self._task.snap(xp.asarray(points, self._task.dtype)))
            return np.array([*map(check, points)]) if self._on_host else jax.lax.map(check, points)

    def violation(self, point: Any) -> Any:
        """The largest amount by which a point misses a constraint."""
        with self._calling():
            return self._violation(self._residuals(point[None])[0])

    def _measure(self, points: Any) -> Any:
        """The residuals at points whose choices are counted by rank, as all are within a repair."""
        return self._residuals(self._ranks.places(points))

    def _improve(self, state: _Round, aim: _Aim) -> _Round:
        xp = self._xp
        linear = self._linearise(state.x, state.residuals)
        tolerances = self._tolerance * linear.sizes
        target = xp.where(state.pull == 1, aim.point, state.x + state.pull * (aim.point - state.x))
        x, z = self._nearest(target, state, linear, aim)
        z = (z + (1 - state.pull) * state.z).astype(state.z.dtype)
        residuals, move = self._measure(x[None])[0], x - state.x

        expected = state.residuals + linear.jacobian @ move
        matters = (residuals > 0) | (expected > -tolerances)
        # A point that stops short of a curved boundary can lose more than its whole step gains.
        aims = xp.any(matters & (abs(residuals - expected) > tolerances))
        aims &= (state.pull > 0) & (state.count + 1 < _AIMED_ROUNDS)
        stride = xp.sqrt(xp.sum((z - state.z) ** 2))
        pull = xp.where(stride < _SHORTER * state.stride, state.pull, _FADING * state.pull)
        pull = xp.where(aims, pull, 0)

        # The tolerances belong to the last point, and say nothing after a long move.
        near = xp.all(abs(move) <= _NEAR * (abs(x) + self._task.scale))
        feasible = xp.all(residuals <= xp.where(near, tolerances, 0))
        found = Repaired(x, feasible, xp.sqrt(z @ z).astype(x.dtype), self._violation(residuals))
        # A point within rounding stays as it is, or its repeat would look like noise.
        rounding = _TOLERANCE_IN_ROUNDINGS * self._eps * linear.sizes
        stays = (state.count == 0) & aim.boxed & xp.all(state.residuals <= rounding)
        better = feasible | (~state.best.feasible & (found.violation < state.best.violation))
        best = self._select(better, found, state.best)
        best = self._select(stays, state.best._replace(feasible=np.True_), best)
        # For the same reason a feasible point is polished for as long as that brings it nearer.
        polished = xp.all(residuals <= rounding) | (found.violation >= state.best.violation)
        polished &= state.best.feasible & (state.pull == 0)
        settled = feasible & (self._is_exact(residuals, linear) | polished)
        stuck = xp.all(move == 0) & (state.pull == 0)
        done = stays | (settled & ~aims) | stuck | (state.count + 1 >= _MOST_ROUNDS)
        return _Round(
            x,
            residuals,
            z,
            pull,
            stride,
            state.count + 1,
            done | ~xp.isfinite(found.violation),
            best,
        )

    def _is_exact(self, residuals: Any, linear: _Linear) -> Any:
        return self._xp.all(
            residuals <= self._xp.where(self._equal, 2 * self._eps * linear.sizes, 0)
        )

    def _linearise(self, x: Any, residuals: Any) -> _Linear:
        """Forward differences towards the wider side. A discrete coordinate takes a whole step."""
        xp, task = self._xp, self._task
        reach = abs(x) + task.scale
        steps = self._eps**0.5 * reach
        if task.discrete is not None:
            steps = xp.where(task.discrete, 1, steps)
        steps = xp.where(self._upper - x >= x - self._lower, steps, -steps)
        moved = _clip(x + steps, self._lower, self._upper, xp).astype(x.dtype)
        probes = xp.where(np.eye(len(x), dtype=bool), moved[None], x[None])
        jacobian = (self._measure(probes) - residuals[None]).T / (moved - x)[None]
        jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0)
        return _Linear(jacobian, abs(jacobian) @ reach)

    def _nearest(self, target: Any, state: _Round, linear: _Linear, aim: _Aim) -> tuple[Any, Any]:
        """The point nearest to `target` that meets the linear constraints, and its z."""
        xp, task, metric = self._xp, self._task, aim.metric
        # Aiming one rounding inside an inequality lets it hold exactly.
        rounding = self._eps * linear.sizes
        room = linear.jacobian @ (state.x - target) - state.residuals
        room -= xp.where(self._equal, 0, rounding)
        rows = xp.concatenate([linear.jacobian @ metric, metric, -metric])
        lengths = xp.sqrt(xp.sum(rows**2, axis=1))
        lengths = xp.where(lengths > 0, lengths, 1)
        normals, digits = rows / lengths[:, None], self._eps * (abs(state.x) + task.scale)
        slack = 3 * xp.concatenate([rounding, digits, digits]) / lengths
        solver: Any = least_distance.on_host if self._on_host else least_distance.in_jax

        def solve(lower: Any, upper: Any) -> tuple[Any, Any]:
            offsets = xp.concatenate([room, upper - target, target - lower]) / lengths
            return solver(normals, xp.where(xp.isfinite(offsets), offsets, np.inf), slack)

        if task.discrete is None:
            z, solved = solve(aim.lower, aim.upper)
        else:
            z, solved = self._dive(solve, target, aim)

        def retreat() -> Any:
            """The linear constraints contradict each other: take the mean step to each."""
            count = len(room)
            misses = xp.maximum(-room / lengths[:count], 0)
            misses = xp.where(xp.isfinite(misses), misses, 0)
            return -(misses @ normals[:count]) / xp.maximum(xp.sum(misses > 0, dtype=z.dtype), 1)

        z = z if self._on_host and solved else xp.where(solved, z, retreat())
        x = _clip(target + metric @ z, aim.lower, aim.upper, xp)
        return task.snap(xp.where(xp.isfinite(x), x, state.x).astype(target.dtype)), z

    def _dive(self, solve: Callable[..., Any], target: Any, aim: _Aim) -> tuple[Any, Any]:
        """Make the discrete coordinates whole one at a time, and let the others make up for it.

        The nearest to a whole number goes first, and to its other side if that fails.
        """
        xp, discrete, metric = self._xp, self._task.discrete, aim.metric

        def attempt(dive: _Dive) -> _Dive:
            lower, upper = (
                xp.where(dive.trying, dive.at, side) for side in (dive.lower, dive.upper)
            )
            z, solved = solve(lower, upper)
            x = _clip(target + metric @ z, lower, upper, xp)
            gaps = abs(x - xp.round(x))
            gaps = xp.where(discrete & (lower < upper) & (gaps > 0), gaps, np.inf)
            chosen = xp.arange(len(x)) == xp.argmin(gaps)
            at = xp.round(x)
            deeper = _Dive(
                lower, upper, z, chosen, at, at + xp.sign(x - at), np.True_, xp.min(gaps) < np.inf
            )
            again = dive._replace(
                at=dive.other, goes_on=xp.any(dive.trying & (dive.at != dive.other))
            )
            return self._select(solved, deeper, again)

        zeros = xp.zeros(len(target), metric.dtype)
        start = _Dive(aim.lower, aim.upper, zeros, zeros > 0, zeros, zeros, np.False_, np.True_)
        dive = self._loop(lambda dive: dive.goes_on, attempt, start)
        return dive.z, dive.solved

    def _violation(self, residuals: Any) -> Any:
        return self._xp.max(residuals, initial=0).astype(self._task.dtype)

    def _loop(self, goes_on: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        if not self._on_host:
            return jax.lax.while_loop(goes_on, step, state)
        while goes_on(state):
            state = step(state)
        return state

    def _select(self, condition: Any, if_true: T, if_false: T) -> T:
        return select(bool(condition) if self._on_host else condition, if_true, if_false)

    @contextlib.contextmanager
    def _calling(self) -> Iterator[None]:
        """On the host, a constraint that uses JAX must be as precise as the run."""
        if self._on_host:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                yield
        else:
            with jax.default_matmul_precision("highest"):
                yield


def _clip(x: Any, lower: Any, upper: Any, xp: Any) -> Any:
    """`np.clip` takes several times as long."""
    return xp.minimum(xp.maximum(x, lower), upper)


class _Dive(NamedTuple):
    """The bounds so far and their solution. Next, the coordinate `trying` is held `at` a value."""

    lower: Any
    upper: Any
    z: Any
    trying: Any
    at: Any
    other: Any
    solved: Any
    goes_on: Any
