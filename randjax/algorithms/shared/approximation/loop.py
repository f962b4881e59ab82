"""The loop that `spsa`, `kiefer_wolfowitz` and `kernel_sa` share: probe, estimate, step."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.approximation import calibration
from randjax.algorithms.shared.approximation.calibration import (
    CHECK,
    FIRST_RADIUS,
    STEP,
    Calibration,
    Design,
)
from randjax.algorithms.shared.approximation.projection import (
    apply_projection,
    check_projection,
    read_projection,
)
from randjax.algorithms.shared.approximation.state import ApproximationState, Held
from randjax.core.algorithm import Algorithm
from randjax.core.fields import Number, number, option
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import lowest_row, select

# After a value that is not finite, the answer is the anchor for this many checks, or steps.
_WARY_CHECKS = 4
_WARY_STEPS = 32


class Schedule(NamedTuple):
    """Step n has gain a/(n + A)^alpha and radius c/n^gamma. `None` asks for a fit."""

    a: Number | None
    c: Number | None
    A: Number | None
    alpha: Number
    gamma: Number


class _Memo(NamedTuple):
    perturbation: Float[Array, "m d"]
    weight: Float[Array, "m d"]


class StochasticApproximation(Algorithm):
    """x ← P(x − gain·g), where g is the mean of K·(y(x + rΔ) − y(x − rΔ))/(2r) over directions.

    A subclass gives the schedule and draws (Δ, K) from an estimator of `randjax.gradients`.
    """

    project: Any = eqx.field(default=None, converter=read_projection, kw_only=True)
    average: bool = option(False)
    burn_in: Number | None = number(None, at_least=0, integer=True)
    common_noise: bool = option(False)
    optimizer: Any = eqx.field(default=None, static=True, kw_only=True)

    _state_type: ClassVar[type[ApproximationState]] = ApproximationState
    _gain_name: ClassVar[str] = "a"

    @abc.abstractmethod
    def _schedule(self, task: Task) -> Schedule:
        """The gains in their common form."""

    @abc.abstractmethod
    def _design(self, dim: int) -> Design:
        """The facts about the perturbations that bounds and the calibration need."""

    @abc.abstractmethod
    def _draw(self, key: PRNGKeyArray, task: Task) -> tuple[Array, Array]:
        """Δ and K, with one row a direction."""

    @property
    def _one_point(self) -> bool:
        return getattr(self, "measurements", 2) == 1

    @property
    def _calibrates(self) -> bool:
        return getattr(self, self._gain_name) is None and self.optimizer is None

    @property
    def traits(self) -> Traits:
        return Traits(handles_noise=True, constrained=self.project is not None)

    def __check_init__(self) -> None:
        name = type(self).__name__
        if self.common_noise and self._one_point:
            raise ValueError(f"{name}: common_noise needs a pair to share it; use measurements=2.")
        if self.burn_in is not None and not self.average:
            raise ValueError(f"{name}: burn_in is where averaging starts; pass average=True too.")
        if self.optimizer is None:
            return
        if not all(callable(getattr(self.optimizer, part, None)) for part in ("init", "update")):
            raise ValueError(
                f"{name}: optimizer must be an optax optimiser, such as optax.adam(0.1), got "
                f"{self.optimizer!r}."
            )
        if getattr(self, self._gain_name) is not None:
            raise ValueError(
                f"{name}: optimizer replaces the gain, so leave {self._gain_name} out. For a "
                "decaying gain, make randjax.gradients.spall_gain its learning rate."
            )

    def check(self, dim: int) -> None:
        check_projection(self.project, dim)

    def start(self, key: PRNGKeyArray, task: Task) -> ApproximationState:
        schedule = self._schedule(task)
        zero, one = jnp.zeros((), task.dtype), jnp.ones((), task.dtype)
        x = self._confine(task.x0, jnp.int32(1), task)
        unit = self._unit(task)
        radius = self._first_radius(task) * one if schedule.c is None else one
        gain = jnp.broadcast_to(zero if schedule.a is None else schedule.a, x.shape)
        held = Held(zero, jnp.zeros_like(x)[None], jnp.zeros_like(x)[None])
        return self._state_type(
            x=x,
            value=jnp.array(jnp.inf),
            steps=jnp.int32(0),
            A=self._planned_steps(task) / 10 if schedule.A is None else schedule.A * one,
            anchor=x,
            wary=jnp.int32(0),
            mean=x if self.average else None,
            calibration=Calibration.first(radius) if self._calibrates else None,
            optimizer=None if self.optimizer is None else self.optimizer.init(x),
            _held=held if self._calibrates and self._one_point else None,
            _units=(unit**2 if self._calibrates else gain, unit),
            _factors=(zero if self._calibrates else one, radius),
        )

    def propose(self, key: PRNGKeyArray, state: ApproximationState, task: Task) -> Batch:
        memo = _Memo(*self._draw(key, task))
        phase, second = calibration.phase(self._rounds(state)), state.steps % 2 == 1
        if state._held is not None:
            memo = select(second & (phase != STEP), _Memo(*state._held[1:]), memo)
        centre, radius = self._stencil(state, task)
        offsets = radius[None] * memo.perturbation
        if task.bounds is not None:
            room = jnp.minimum(centre - task.lower, task.upper - centre)[None]
            offsets = jnp.clip(offsets, -room, room)
        # Each pair is its minus side, then its plus side.
        sides = jnp.array([-1, 1], task.dtype)[None, :, None]
        pairs = centre[None, None] + sides * offsets[:, None]
        if state.calibration is not None:
            checked = jnp.where(sides < 0, state.anchor[None, None], centre[None, None])
            pairs = jnp.where(phase == CHECK, checked, pairs)
        points = pairs.reshape(-1, task.dim)
        if self._one_point:
            plus = state._held is None or second | (phase == STEP)
            points = jnp.where(plus, points[1:], points[:1])
        groups = jnp.zeros(len(points), jnp.int32) if self.common_noise else None
        return Batch(points, groups=groups, memo=memo)

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> ApproximationState:
        if state.calibration is None:
            state = self._given_step(state, batch, values, task)
        elif state._held is None:
            state = self._fitted_step(state, batch, values[::2], values[1::2], task)
        else:
            state = self._fitted_one_point_step(state, batch, values, task)
        n = state.steps + 1
        state = state.replace(x=self._confine(state.x, n, task), steps=n)
        if state.mean is None:
            return state
        burn_in = self._planned_steps(task) // 2 if self._calibrates else 0
        burn_in = burn_in if self.burn_in is None else jnp.asarray(self.burn_in, task.dtype)
        count = jnp.maximum(n.astype(task.dtype) - burn_in, 1)
        return state.replace(mean=state.mean + (state.x - state.mean) / count)

    def estimate(self, state: ApproximationState, task: Task) -> tuple[Array, Array]:
        x = jnp.where(state.wary > 0, state.anchor, state.x if state.mean is None else state.mean)
        if self.project is None:
            return x, state.value
        # Without a finite value the core would answer with a probe, which may lie outside the set.
        value = jnp.minimum(state.value, float(jnp.finfo(task.dtype).max))
        return self._confine(x, jnp.maximum(state.steps, 1), task), value

    def _given_step(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> ApproximationState:
        """The papers' step. Where it has no finite value, go back to where it had one."""
        changes = values if self._one_point else values[1::2] / 2 - values[::2] / 2
        usable = jnp.isfinite(changes)
        _, radius = self._stencil(state, task)
        total = jnp.mean(jnp.where(usable, changes, 0)[:, None] * batch.memo.weight, axis=0)
        gradient = jnp.where(radius > 0, total / radius, 0)
        finite = jnp.isfinite(values)
        value = jnp.sum(jnp.where(finite, values, 0) / jnp.sum(finite, dtype=task.dtype))
        if self.optimizer is None:
            n = (state.steps + 1).astype(task.dtype)
            move, optimizer = (
                -state.a / (n + state.A) ** self._schedule(task).alpha * gradient,
                None,
            )
        else:
            move, optimizer = self._optimizer_step(gradient, value, state)
        x = state.x + move.astype(task.dtype)
        sound = usable.any() & jnp.isfinite(x).all()
        lost = ~jnp.isfinite(state.value) & finite.any()
        retreat = jnp.where(lost, lowest_row(batch.x, values)[0], state.anchor)
        return state.replace(
            x=jnp.where(sound, x, retreat),
            value=jnp.where(sound, value, state.value),
            anchor=jnp.where(sound, state.x, retreat),
            wary=jnp.where(sound & finite.all(), jnp.maximum(state.wary - 1, 0), _WARY_STEPS),
            optimizer=select(sound, optimizer, state.optimizer),
        )

    def _optimizer_step(
        self, gradient: Float[Array, " d"], value: Float[Array, ""], state: ApproximationState
    ) -> tuple[Float[Array, " d"], Any]:
        import optax

        def refuse(*args: Any, **kwargs: Any) -> None:
            raise ValueError(
                "optimizer calls the objective itself, outside the budget. Switch its line search "
                "off, as in optax.lbfgs(0.1, linesearch=None)."
            )

        move, optimizer = optax.with_extra_args_support(self.optimizer).update(
            gradient, state.optimizer, state.x, value=value, grad=gradient, value_fn=refuse
        )
        return jnp.asarray(move), optimizer

    def _fitted_step(
        self,
        state: ApproximationState,
        batch: Batch,
        minus: Float[Array, " m"],
        plus: Float[Array, " m"],
        task: Task,
    ) -> ApproximationState:
        """One round of the calibration's cycle, then the step that it calls for."""
        design = self._design(task.dim)
        centre, radius = self._stencil(state, task)

        def step() -> tuple[ApproximationState, Array]:
            assert state.calibration is not None
            fit, lengths = calibration.step(state.calibration, plus / 2 - minus / 2)
            lowest = jnp.min(plus if self._one_point else jnp.minimum(minus, plus))
            strayed = calibration.has_strayed(fit, anchor=state.value, lowest=lowest)
            wary = jnp.maximum(state.wary, strayed.astype(jnp.int32))
            return state.replace(calibration=fit, wary=wary), lengths

        # The phase follows the step count alone, so under vmap this stays a real branch.
        branches = [
            step,
            lambda: (self._check(state, centre, minus, plus, task), jnp.zeros_like(plus)),
            lambda: self._refit(state, batch, minus, plus, task),
        ]
        new, lengths = jax.lax.switch(calibration.phase(self._rounds(state)), branches)
        direction = jnp.mean(lengths[:, None] * batch.memo.weight, axis=0)
        return new.replace(
            x=new.x - design.variance * radius * direction,
            wary=jnp.where(
                jnp.all(jnp.isfinite(minus) & jnp.isfinite(plus)), new.wary, _WARY_CHECKS
            ),
        )

    def _fitted_one_point_step(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " 1"], task: Task
    ) -> ApproximationState:
        """Checks and refits take two batches. Other steps measure against recent values.

        The baseline does not depend on Δ, so it leaves the estimate's mean alone, and takes the
        objective's offset out of its variance.
        """
        held = state._held
        assert held is not None
        phase = calibration.phase(self._rounds(state))
        waiting = (phase != STEP) & (state.steps % 2 == 0)
        mirrored = held.value - (values - held.value)
        minus = jnp.where(phase == STEP, mirrored, held.value)
        state = select(waiting, state, self._fitted_step(state, batch, minus, values, task))
        baseline = held.value / 2 + values[0] / 2
        baseline = jnp.where(jnp.isfinite(baseline), baseline, jnp.minimum(held.value, state.value))
        return state.replace(_held=Held(jnp.where(waiting, values[0], baseline), *batch.memo))

    def _check(
        self,
        state: ApproximationState,
        centre: Float[Array, " d"],
        at_anchor: Float[Array, " m"],
        at_centre: Float[Array, " m"],
        task: Task,
    ) -> ApproximationState:
        assert state.calibration is not None
        anchor, iterate = _finite_mean(at_anchor), _finite_mean(at_centre)
        rounds = self._rounds(state)
        fit, passes = calibration.check(
            state.calibration,
            self._design(task.dim),
            before=state.value,
            anchor=anchor,
            iterate=iterate,
            rounds=rounds.astype(task.dtype),
            planned=self._planned_steps(task) / (2 if self._one_point else 1),
        )
        passes &= jnp.isfinite(state.x).all()
        anchor = jnp.where(jnp.isfinite(anchor), anchor, state.value)
        return state.replace(
            x=jnp.where(passes, state.x, state.anchor),
            anchor=jnp.where(passes, centre, state.anchor),
            value=jnp.where(passes, iterate, anchor),
            wary=jnp.maximum(state.wary - 1, (~passes | (rounds == 0)).astype(jnp.int32)),
            calibration=fit,
        )

    def _refit(
        self,
        state: ApproximationState,
        batch: Batch,
        minus: Float[Array, " m"],
        plus: Float[Array, " m"],
        task: Task,
    ) -> tuple[ApproximationState, Float[Array, " m"]]:
        assert state.calibration is not None
        schedule, design = self._schedule(task), self._design(task.dim)
        n = (state.steps + 1).astype(task.dtype)
        stalled = state.calibration.stalled * (2 if self._one_point else 1)
        margin = (1 + n / (100 * design.moved)) ** (-2 * schedule.gamma)
        radius_range: tuple[Number, Number] = (1.0, 1.0)
        reach: Number = 0.0
        if schedule.c is None:
            radius_range = self._radius_range(state, task)
        else:
            reach = FIRST_RADIUS * n**schedule.gamma * jnp.min(task.scale / schedule.c)
        fit, lengths = calibration.refit(
            state.calibration,
            design._replace(inflation=design.inflation * (3 if self._one_point else 1)),
            centre=state.value,
            minus=minus,
            plus=plus,
            decay=(1 + stalled / (1 + state.A)) ** -schedule.alpha,
            # With one measurement the bend is itself noise.
            noise_margin=margin / (3 if self._one_point else 1),
            radius_range=radius_range,
            reach=reach,
        )
        radius = fit.radius if schedule.c is None else n**-schedule.gamma
        gain = fit.rate * radius**2 * design.variance * (n + state.A) ** schedule.alpha
        # Until the fit has had finite values, any finite probe is a better place to be.
        values = plus if self._one_point else jnp.stack([minus, plus], axis=1).ravel()
        lost = ~fit.fitted & jnp.isfinite(values).any()
        return state.replace(
            x=jnp.where(lost, lowest_row(batch.x, values)[0], state.x),
            calibration=fit,
            _factors=(
                jnp.minimum(gain, float(jnp.finfo(task.dtype).max) ** 0.9),
                radius * n**schedule.gamma,
            ),
        ), lengths

    def _stencil(
        self, state: ApproximationState, task: Task
    ) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        """The centre of the probes and each coordinate's radius, such that a pair is feasible.

        Near a bound the radius shrinks, though not to nothing, and then the centre gives way.
        """
        schedule = self._schedule(task)
        if state.calibration is not None and schedule.c is None:
            radius = self._unit(task) * state.calibration.radius
        else:
            first = self._first_radius(task) if schedule.c is None else 1
            n = (state.steps + 1).astype(task.dtype)
            radius = self._unit(task) * (first * n**-schedule.gamma)
        if task.bounds is None:
            return state.x, radius
        extent = self._design(task.dim).extent
        wanted = extent * radius
        least = task.upper / 4 - task.lower / 4
        if state.calibration is not None:
            least = jnp.minimum(least, wanted / 2)
        room = jnp.maximum(jnp.minimum(state.x - task.lower, task.upper - state.x), least)
        span = jnp.minimum(wanted, room)
        return jnp.clip(state.x, task.lower + span, task.upper - span), span / extent

    def _radius_range(self, state: ApproximationState, task: Task) -> tuple[Array, Array]:
        """From what rounding still resolves to what the widest coordinate has room for."""
        info, extent = jnp.finfo(task.dtype), self._design(task.dim).extent
        width = task.upper / 4 - task.lower / 4
        resolved = 4 * float(info.eps) * jnp.max(jnp.where(width > 0, abs(state.x) / task.scale, 0))
        smallest = jnp.maximum(resolved, float(info.tiny) ** 0.4)
        largest = jnp.clip(jnp.max(width / task.scale), smallest, 1e6)
        return smallest / extent, largest / extent

    def _first_radius(self, task: Task) -> float:
        return FIRST_RADIUS / self._design(task.dim).variance ** 0.5

    def _unit(self, task: Task) -> Float[Array, " d"]:
        """What the radius is a multiple of."""
        c = self._schedule(task).c
        return task.scale if c is None else jnp.broadcast_to(c, (task.dim,))

    def _rounds(self, state: ApproximationState) -> Int[Array, ""]:
        return state.steps // 2 if self._one_point else state.steps

    def _planned_steps(self, task: Task) -> Float[Array, ""]:
        size = 1 if self._one_point else 2 * self._design(task.dim).pairs
        return jnp.maximum(task.budget // size, 1).astype(task.dtype)

    def _confine(self, x: Float[Array, " d"], n: Int[Array, ""], task: Task) -> Float[Array, " d"]:
        return task.clip(apply_projection(self.project, x, n))


def _finite_mean(values: Float[Array, " m"]) -> Float[Array, ""]:
    """The mean of the finite values, or `inf`."""
    if len(values) == 1:
        return values[0]
    lowest, finite = jnp.min(values), jnp.isfinite(values)
    excess = jnp.where(finite, values - lowest, 0) / jnp.maximum(finite.sum(dtype=values.dtype), 1)
    return lowest + excess.sum()
