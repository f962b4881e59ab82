"""Matyas's adaptive random optimisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.algorithms.matyas import scheduled_step
from randjax.checks.fields import Number, is_traced, number
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task

_DEFAULT_MAX_STEP_IN_STEP_SIZES = 5.0


class AdaptiveMatyasState(NamedTuple):
    """`bias` is the paper's m. The current b is `step_size * zoom`, and `growth` moves `zoom`."""

    x: Float[Array, " d"]
    value: Float[Array, ""]
    bias: Float[Array, " d"]
    step_size: Float[Array, " d"]
    zoom: Float[Array, ""]
    trials: Int[Array, ""]
    successes: Int[Array, ""]

    @property
    def current_step_size(self) -> Float[Array, " d"]:
        return self.step_size * self.zoom


class AdaptiveMatyas(Algorithm):
    """Gaussian steps with a bias that learns the direction of recent successes.

    After measuring `x0`, try the step `s = m + b·ξ`, shortened to length D if it is longer, and
    move if `f(x + s) < f(x) − ε`. Then `m ← c0·m + c1·s`.

    Args:
        step_size: b: a number, one for each coordinate, or a schedule of the number of trials.
            By default `scale / √d`.
        threshold: ε, the improvement that a move must exceed.
        max_step: D. By default 5b, measured in each coordinate's own b.
        on_success: (c0, c1) after a success: 0 ≤ c0 < 1, c1 > 0 and c0 + c1 > 1.
        on_failure: (c0, c1) after a failure: 0 ≤ c0 < 1, c1 ≤ 0 and |c0 + c1| < 1.
        growth: b and D are multiplied by it after a success and by its power −1/4 after a
            failure, which holds the success rate near a fifth. 1 keeps them fixed.

    Reference:
        Matyas (1965), "Random optimization", Avtomatika i Telemekhanika 26(2). The paper says only
        that b should shrink near the optimum; `growth` is our rule for it.
    """

    step_size: Number | Callable[[Array], ArrayLike] | None = number(
        None, above=0, per_coordinate=True, schedule=True
    )
    threshold: Number = number(0.0, at_least=0)
    max_step: Number | None = number(None, above=0, at_most=np.inf)
    on_success: Any = number((0.5, 1.0), vector=True)
    on_failure: Any = number((0.75, 0.0), vector=True)
    growth: Number = number(1.3, at_least=1)

    def __check_init__(self) -> None:
        rules = {
            "on_success": ("c1 > 0 and c0 + c1 > 1", lambda c0, c1: c1 > 0 and c0 + c1 > 1),
            "on_failure": ("c1 <= 0 and |c0 + c1| < 1", lambda c0, c1: c1 <= 0 < 1 - abs(c0 + c1)),
        }
        for name, (text, holds) in rules.items():
            pair = getattr(self, name)
            is_pair = getattr(pair, "shape", None) == (2,)
            if not (is_pair and (is_traced(pair) or (0 <= pair[0] < 1 and holds(*pair)))):
                raise ValueError(
                    f"AdaptiveMatyas: {name} must be (c0, c1) with 0 <= c0 < 1, {text}; got {pair}."
                )

    def start(self, key: PRNGKeyArray, task: Task) -> AdaptiveMatyasState:
        return AdaptiveMatyasState(
            x=task.x0,
            value=jnp.array(jnp.inf),
            bias=jnp.zeros_like(task.x0),
            step_size=self._step_size(jnp.int32(0), task),
            zoom=jnp.array(1.0),
            trials=jnp.int32(-1),  # The first evaluation measures x0, and is no trial.
            successes=jnp.int32(0),
        )

    def propose(
        self, key: PRNGKeyArray, state: AdaptiveMatyasState, task: Task
    ) -> Float[Array, "1 d"]:
        step_size = state.current_step_size
        step = state.bias + step_size * sampling.normal(key, (task.dim,), task.dtype)
        longest = _DEFAULT_MAX_STEP_IN_STEP_SIZES * step_size
        if self.max_step is not None:
            longest = self.max_step * state.zoom
        share = 1 / jnp.maximum(jnp.linalg.norm(step / longest), 1)
        return (state.x + jnp.where(state.trials < 0, 0, share) * step)[None]

    def update(
        self, state: AdaptiveMatyasState, batch: Batch, values: Float[Array, " 1"], task: Task
    ) -> AdaptiveMatyasState:
        moved = values[0] < state.value - self.threshold
        success = moved & (state.trials >= 0)
        c0, c1 = (jnp.where(success, self.on_success[i], self.on_failure[i]) for i in range(2))
        # Without a finite value to improve on, a failure is no reason to look closer.
        shrink = jnp.where(jnp.isfinite(state.value), self.growth**-0.25, 1)
        zoom = state.zoom * jnp.where(success, self.growth, shrink)
        extreme = float(jnp.finfo(task.dtype).max) ** 0.5
        return AdaptiveMatyasState(
            x=jnp.where(moved, batch.x[0], state.x),
            value=jnp.where(moved, values[0], state.value),
            bias=c0 * state.bias + c1 * (batch.x[0] - state.x),
            step_size=self._step_size(state.trials + 1, task),
            zoom=jnp.clip(zoom, 1 / extreme, extreme),
            trials=state.trials + 1,
            successes=state.successes + success.astype(jnp.int32),
        )

    def estimate(self, state: AdaptiveMatyasState, task: Task) -> tuple[Array, Array]:
        return state.x, state.value

    def _step_size(self, trials: Int[Array, ""], task: Task) -> Float[Array, " d"]:
        if self.step_size is None:
            return task.scale / task.dim**0.5
        return scheduled_step(self.step_size, trials, task)
