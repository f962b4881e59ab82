"""The Solis-Wets method, as a randjax plugin."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

import randjax

__all__ = ["SolisWets"]

RANDJAX_INTERFACE = 1

# The step stays within this factor of its first size, so it neither vanishes nor overflows.
_STEP_RANGE = 1e12


class SolisWetsState(NamedTuple):
    x: Float[Array, " d"]
    value: Float[Array, ""]
    bias: Float[Array, " d"]
    spread: Float[Array, ""]  # ρ, as a multiple of its first value
    step: Float[Array, " d"]  # the last one tried
    reverse: Bool[Array, ""]  # the next trial is the opposite of that step
    streak: Int[Array, ""]  # successes in a row; failures if negative
    started: Bool[Array, ""]  # x0 has been measured

    @property
    def step_size(self) -> Float[Array, ""]:
        """That of the last trial, for `record="step_size"`."""
        return jnp.sqrt(jnp.mean(self.step**2))


class SolisWets(randjax.Algorithm):
    """Biased Gaussian steps, tried both ways, with a size that follows runs of successes.

    Draw `s = b + ρ·scale·ξ` with ξ standard normal. If `x + s` is better, move there and set
    `b ← 0.2·b + 0.4·s`. Otherwise, if `x − s` is better, move there and set `b ← b − 0.4·s`.
    Otherwise halve `b`. ρ doubles during a run of successes and halves during a run of failures.

    Args:
        step_size: The first ρ, in units of `scale`.
        expand_after: The successes in a row from which ρ doubles.
        contract_after: The failures in a row from which ρ halves.

    Reference:
        Solis and Wets (1981), "Minimization by random search techniques", Mathematics of
        Operations Research 6(1).
    """

    step_size: randjax.Number = randjax.number(0.5, above=0)
    expand_after: int = randjax.number(5, at_least=1, integer=True)
    contract_after: int = randjax.number(3, at_least=1, integer=True)

    def start(self, key: PRNGKeyArray, task: randjax.Task) -> SolisWetsState:
        zero, no = jnp.zeros_like(task.x0), jnp.array(False)
        return SolisWetsState(
            task.x0, jnp.array(jnp.inf), zero, jnp.array(1.0), zero, no, jnp.array(0), no
        )

    def propose(
        self, key: PRNGKeyArray, state: SolisWetsState, task: randjax.Task
    ) -> randjax.Batch:
        noise = randjax.sampling.normal(key, (task.dim,), task.dtype)
        drawn = state.bias + self.step_size * state.spread * task.scale * noise
        step = jnp.where(state.reverse, -state.step, jnp.where(state.started, drawn, 0))
        return randjax.Batch((state.x + step)[None], memo=step)

    def update(
        self,
        state: SolisWetsState,
        batch: randjax.Batch,
        values: Float[Array, " 1"],
        task: randjax.Task,
    ) -> SolisWetsState:
        step, better = batch.memo, values[0] < state.value
        success, failure = better & state.started, ~better & state.reverse
        # In reverse, `step` is already −s.
        learned = jnp.where(state.reverse, state.bias, 0.2 * state.bias) + 0.4 * step
        streak = jnp.where(success, jnp.maximum(state.streak, 0) + 1, state.streak)
        streak = jnp.where(failure, jnp.minimum(streak, 0) - 1, streak)
        spread = jnp.where(success & (streak >= self.expand_after), 2 * state.spread, state.spread)
        # Failures say nothing about the step's size until some point has a finite value.
        shrink = failure & (-streak >= self.contract_after) & jnp.isfinite(state.value)
        return SolisWetsState(
            x=jnp.where(better, batch.x[0], state.x),
            value=jnp.where(better, values[0], state.value),
            bias=jnp.where(success, learned, jnp.where(failure, state.bias / 2, state.bias)),
            spread=jnp.clip(jnp.where(shrink, spread / 2, spread), 1 / _STEP_RANGE, _STEP_RANGE),
            step=step,
            reverse=state.started & ~better & ~state.reverse,
            streak=streak,
            started=jnp.array(True),
        )

    def estimate(self, state: SolisWetsState, task: randjax.Task) -> tuple[Array, Array]:
        return state.x, state.value
