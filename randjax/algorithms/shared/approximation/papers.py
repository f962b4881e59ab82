"""The step as the papers give it. With radius c_n, direction Δ and weight K, step n is

    x ← x − a/(n + A)^alpha · g,    g = K·(y(x + c_n·Δ) − y(x − c_n·Δ))/(2c_n),

or g = K·y(x + c_n·Δ)/c_n with one measurement. Several directions are averaged.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from randjax.algorithms.shared.approximation.probes import Probes, Stencil
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.algorithms.shared.approximation.steps import Radius
from randjax.checks.fields import Number
from randjax.compiler.control_flow import select
from randjax.core.state import Batch
from randjax.core.trees import lowest_row

# After a value that is not finite, the answer is the anchor for this many steps.
_WARY_STEPS = 32


class Gain(NamedTuple):
    """The move −a/(n + A)^alpha · g."""

    a: Number
    alpha: Number

    def start(self, state: ApproximationState) -> ApproximationState:
        return state.replace(_units=(jnp.broadcast_to(self.a, state.x.shape), state._units[1]))

    def move(self, state: ApproximationState, gradient: Array, value: Array) -> tuple[Array, None]:
        return -state.a / (state.n + state.A) ** self.alpha * gradient, None


class Optimizer(NamedTuple):
    """An optax optimiser's move, in place of the gain's."""

    transformation: Any

    def start(self, state: ApproximationState) -> ApproximationState:
        return state.replace(optimizer=self.transformation.init(state.x))

    def move(self, state: ApproximationState, gradient: Array, value: Array) -> tuple[Array, Any]:
        import optax

        def refuse(*args: Any, **kwargs: Any) -> None:
            raise ValueError(
                "optimizer calls the objective itself, outside the budget. Switch its line search "
                "off, as in optax.lbfgs(0.1, linesearch=None)."
            )

        move, optimizer = optax.with_extra_args_support(self.transformation).update(
            gradient, state.optimizer, state.x, value=value, grad=gradient, value_fn=refuse
        )
        return jnp.asarray(move, state.x.dtype), optimizer


@dataclasses.dataclass(frozen=True)
class PaperSteps:
    """Steps by the formula. Where it has no finite value, go back to where it had one."""

    probes: Probes
    radius: Radius
    gain: Gain | Optimizer

    def start(self, key: PRNGKeyArray, state: ApproximationState) -> ApproximationState:
        return self.gain.start(state)

    def propose(self, key: PRNGKeyArray, state: ApproximationState) -> Batch:
        directions = self.probes.draw(key)
        pairs = self.probes.pairs(self._stencil(state), directions)
        measured = pairs[:, -self.probes.measurements :]
        return Batch(measured.reshape(self.probes.rows, -1), memo=directions)

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"]
    ) -> ApproximationState:
        changes = values if self.probes.measurements == 1 else values[1::2] / 2 - values[::2] / 2
        usable, radius = jnp.isfinite(changes), self._stencil(state).radius
        total = jnp.mean(jnp.where(usable, changes, 0)[:, None] * batch.memo.weight, axis=0)
        gradient = jnp.where(radius > 0, total / radius, 0)

        finite = jnp.isfinite(values)
        value = jnp.sum(jnp.where(finite, values, 0) / jnp.sum(finite, dtype=values.dtype))
        move, optimizer = self.gain.move(state, gradient, value)
        x = state.x + move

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

    def _stencil(self, state: ApproximationState) -> Stencil:
        return self.probes.stencil(state.x, self.radius.at(state.n))
