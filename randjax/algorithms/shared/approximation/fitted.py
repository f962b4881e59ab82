"""Steps whose gains are fitted as the run goes: `calibration`'s cycle, applied to the iterate."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax.algorithms.shared.approximation import calibration
from randjax.algorithms.shared.approximation.calibration import CHECK, STEP, Calibration
from randjax.algorithms.shared.approximation.probes import Directions, Probes, Stencil
from randjax.algorithms.shared.approximation.radii import FreeRadius, GivenRadius
from randjax.algorithms.shared.approximation.state import ApproximationState, Held
from randjax.checks.fields import Number
from randjax.compiler.control_flow import select
from randjax.core.state import Batch
from randjax.core.trees import lowest_row

# After a value that is not finite, the answer is the anchor for this many checks.
_WARY_CHECKS = 4


@dataclasses.dataclass(frozen=True)
class FittedSteps:
    """Each batch is a step, a check or a refit. `alpha` and `gamma` are Spall's exponents."""

    probes: Probes
    radius: GivenRadius | FreeRadius
    alpha: Number
    gamma: Number

    # The batches in a check or a refit, and a slope's variance relative to that from a pair.
    batches = 1
    noisiness = 1

    def start(self, key: PRNGKeyArray, state: ApproximationState) -> ApproximationState:
        unit = self.radius.unit
        return self.rewound(state, state.x, state._factors[1]).replace(_units=(unit**2, unit))

    def rewound(self, state: Any, x: Float[Array, " d"], first: Float[Array, ""]) -> Any:
        """The state at `x` with the `first` radius and nothing fitted."""
        factors = jnp.zeros_like(first), first
        return state.replace(x=x, anchor=x, calibration=Calibration.first(first), _factors=factors)

    def propose(self, key: PRNGKeyArray, state: ApproximationState) -> Batch:
        directions = self.probes.draw(key)
        return Batch(self._points(state, directions), memo=directions)

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"]
    ) -> ApproximationState:
        return self._round(state, batch, values[::2], values[1::2])

    def purpose(self, steps: Int[Array, ""]) -> Int[Array, ""]:
        """What the batch after `steps` others is for."""
        return calibration.purpose(steps // self.batches)

    def _stencil(self, state: ApproximationState) -> Stencil:
        return self.radius.stencil(state, self.probes)

    def _points(self, state: ApproximationState, directions: Directions) -> Float[Array, "2*m d"]:
        """Pairs of probes; in a check, the anchor and the iterate in their place."""
        stencil = self._stencil(state)
        checked = jnp.stack([state.anchor, stencil.centre])[None]
        pairs = self.probes.pairs(stencil, directions)
        pairs = jnp.where(self.purpose(state.steps) == CHECK, checked, pairs)
        return pairs.reshape(-1, self.probes.task.dim)

    def _round(
        self,
        state: ApproximationState,
        batch: Batch,
        minus: Float[Array, " m"],
        plus: Float[Array, " m"],
    ) -> ApproximationState:
        """One round of the cycle, then the move that it calls for."""
        centre, radius = self._stencil(state)
        # The purpose follows the step count alone, so under vmap this stays a real branch.
        branches = [
            lambda: self._step(state, minus, plus),
            lambda: (self._check(state, centre, minus, plus), jnp.zeros_like(plus)),
            lambda: self._refit(state, batch, minus, plus),
        ]
        new, lengths = jax.lax.switch(self.purpose(state.steps), branches)
        direction = jnp.mean(lengths[:, None] * batch.memo.weight, axis=0)
        finite = jnp.all(jnp.isfinite(minus) & jnp.isfinite(plus))
        return new.replace(
            x=new.x - self.probes.design.variance * radius * direction,
            wary=jnp.where(finite, new.wary, _WARY_CHECKS),
        )

    def _measured(self, minus: Float[Array, " m"], plus: Float[Array, " m"]) -> Float[Array, " b"]:
        """The values of the batch's own rows."""
        return jnp.stack([minus, plus], axis=1)[:, -self.probes.measurements :].ravel()

    def _step(
        self, state: ApproximationState, minus: Float[Array, " m"], plus: Float[Array, " m"]
    ) -> tuple[ApproximationState, Float[Array, " m"]]:
        fit, lengths = calibration.step(state.fit, plus / 2 - minus / 2)
        strayed = calibration.has_strayed(fit, anchor=state.value, lowest=self._lowest(minus, plus))
        wary = jnp.maximum(state.wary, strayed.astype(jnp.int32))
        return state.replace(calibration=fit, wary=wary), lengths

    def _lowest(self, minus: Float[Array, " m"], plus: Float[Array, " m"]) -> Float[Array, ""]:
        """The lowest value that this round measured."""
        return jnp.min(jnp.minimum(minus, plus))

    def _check(
        self,
        state: ApproximationState,
        centre: Float[Array, " d"],
        at_anchor: Float[Array, " m"],
        at_centre: Float[Array, " m"],
    ) -> ApproximationState:
        anchor, iterate = _finite_mean(at_anchor), _finite_mean(at_centre)
        rounds = state.steps // self.batches
        fit, passes = calibration.check(
            state.fit,
            self.probes.design,
            before=state.value,
            anchor=anchor,
            iterate=iterate,
            rounds=rounds.astype(centre.dtype),
            planned=self.probes.planned_steps / self.batches,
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
    ) -> tuple[ApproximationState, Float[Array, " m"]]:
        design, n = self.probes.design, state.n
        margin = (1 + n / (100 * design.moved)) ** (-2 * self.gamma)
        fit, lengths = calibration.refit(
            state.fit,
            design._replace(inflation=design.inflation * self.noisiness),
            centre=state.value,
            minus=minus,
            plus=plus,
            decay=(1 + state.fit.stalled * self.batches / (1 + state.A)) ** -self.alpha,
            # With one measurement the bend adds to a step's error, so it should be smaller.
            noise_margin=margin / self.noisiness,
            leeway=self.radius.leeway(state, self.probes),
        )
        radius = self.radius.in_units(fit, n)
        # These are the a and c for which the papers' formula would make the same step.
        gain = fit.rate * radius**2 * design.variance * (n + state.A) ** self.alpha
        # Until the fit has had finite values, any finite probe is a better place to be.
        values = self._measured(minus, plus)
        lost = ~fit.fitted & jnp.isfinite(values).any()
        return state.replace(
            x=jnp.where(lost, lowest_row(batch.x, values)[0], state.x),
            calibration=fit,
            _factors=(
                jnp.minimum(gain, float(jnp.finfo(n.dtype).max) ** 0.9),
                radius * n**self.gamma,
            ),
        ), lengths


class OnePointSteps(FittedSteps):
    """With one measurement a batch, a check or a refit takes two batches.

    Other steps measure against a baseline of recent values. It does not depend on Δ, so it leaves
    the estimate's mean alone, and takes the objective's offset out of its variance.
    """

    batches = 2
    noisiness = 3

    def start(self, key: PRNGKeyArray, state: ApproximationState) -> ApproximationState:
        zeros = jnp.zeros_like(state.x)[None]
        return super().start(key, state).replace(_held=Held(jnp.zeros_like(state.A), zeros, zeros))

    def propose(self, key: PRNGKeyArray, state: ApproximationState) -> Batch:
        assert state._held is not None
        paired, second = self.purpose(state.steps) != STEP, state.steps % 2 == 1
        directions = select(paired & second, Directions(*state._held[1:]), self.probes.draw(key))
        pair = self._points(state, directions)
        return Batch(jnp.where(paired & ~second, pair[:1], pair[1:]), memo=directions)

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " 1"]
    ) -> ApproximationState:
        assert state._held is not None
        held, paired = state._held.value, self.purpose(state.steps) != STEP
        waiting = paired & (state.steps % 2 == 0)
        # Outside a pair, y₋ is y₊ mirrored in the baseline, so the slope is y₊ less the baseline.
        minus = jnp.where(paired, held, held - (values - held))
        state = select(waiting, state, self._round(state, batch, minus, values))
        baseline = held / 2 + values[0] / 2
        baseline = jnp.where(jnp.isfinite(baseline), baseline, jnp.minimum(held, state.value))
        return state.replace(_held=Held(jnp.where(waiting, values[0], baseline), *batch.memo))

    def _lowest(self, minus: Float[Array, " 1"], plus: Float[Array, " 1"]) -> Float[Array, ""]:
        return plus[0]


def _finite_mean(values: Float[Array, " m"]) -> Float[Array, ""]:
    """The mean of the finite values, or `inf`."""
    if len(values) == 1:
        return values[0]
    lowest, finite = jnp.min(values), jnp.isfinite(values)
    excess = jnp.where(finite, values - lowest, 0) / jnp.maximum(finite.sum(dtype=values.dtype), 1)
    return lowest + excess.sum()
