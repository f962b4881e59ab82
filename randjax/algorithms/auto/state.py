"""What `Auto` carries: both searches, the best run that has ended, and the budget's use."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.auto.evolution import Evolution
from randjax.algorithms.auto.run import Run
from randjax.algorithms.shared.folding import fold
from randjax.algorithms.shared.opening import Opening
from randjax.algorithms.shared.wrapping import horizon
from randjax.algorithms.trust_region import archive
from randjax.algorithms.trust_region.local import Local
from randjax.compiler.control_flow import select
from randjax.core.task import Task

# A batch goes to the model, to a fresh measurement of the model's answer, or to the evolution.
MODELLING, APPRAISING, EVOLVING = range(3)
# In evaluations for each dimension: the least with which an evolution pays, and with which the
# best run is finished under noise.
SHORTEST_EVOLUTION, _SHORTEST_FINISH = 100, 200
_FINISHING_SHARE = 0.4
_CLEAR_SPAN = 10.0


class AutoState(NamedTuple):
    """Both searches, and the best run that has ended.

    Attributes:
        local: `None` in too many dimensions for a model. Then the `opening` finds the scale.
        kept: It is `noisy` if it could go on.
        scale: That of the evolutions.
        finishing: The present search continues the one that was kept.
        modelled: The evaluations spent on the model, of all that are `spent`.
        evolutions: Those that have begun afresh.
    """

    local: Local | None
    evolution: Evolution
    kept: Run
    stage: Int[Array, ""]
    scale: Float[Array, " d"]
    finishing: Bool[Array, ""]
    spent: Float[Array, ""]
    modelled: Float[Array, ""]
    evolutions: Int[Array, ""]
    restarts: Int[Array, ""]
    opening: Opening | None = None

    @property
    def step_size(self) -> Float[Array, " d"]:
        """How far the present search reaches along each coordinate."""
        deviations = self.evolution.run.gaussian.step_size * self.scale
        if self.local is None:
            return deviations
        return jnp.where(self.stage == EVOLVING, deviations, self.local.extents)

    @property
    def doubt(self) -> Float[Array, ""] | float:
        """By how much the present search's level may be off, against the kept one's."""
        if self.local is None:
            return 0.0
        noise = self.local.noise
        return jnp.where(noise.shared | (noise.dense & (self.stage != EVOLVING)), noise.gap, 0)

    @property
    def sees_clearly(self) -> Bool[Array, ""]:
        """Whether the model holds over a region where the values vary far more than the noise."""
        assert self.local is not None
        region, noise = self.local.region, self.local.noise
        return noise.dense & (region.span > _CLEAR_SPAN * noise.gap) & (region.halted > 0)

    def scaled(self, task: Task) -> Task:
        """The task in the evolutions' scale."""
        return task.replace(scale=self.scale)

    def left(self, task: Task) -> Float[Array, ""]:
        """The evaluations that remain."""
        return horizon(self.spent, task) - self.spent

    def spare(self, task: Task) -> Float[Array, ""]:
        """Those that remain before the end, which under noise belongs to the best run."""
        reserve = _FINISHING_SHARE * horizon(self.spent, task)
        return self.left(task) - jnp.maximum(reserve, _SHORTEST_FINISH * task.dim)

    def suits_model(self, task: Task) -> Bool[Array, ""]:
        """Whether there is no noise, or noise of one size that a regression can average."""
        gauge = self.evolution.gauge
        return gauge.even & (~gauge.dense | archive.holds_a_regression(task.dim))

    def answer(self, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """The kept run's answer, unless the present search has beaten it."""
        run, kept, evolving = self.evolution.run, self.kept, self.stage == EVOLVING
        best = select(evolving & (run.level + self.doubt < kept.level), run, kept)
        found = fold(best.answer, self.scaled(task)), best.level
        if self.local is None:
            return found
        region = self.local.region
        # No measurement can confirm what a clear regression gains, so it need only do no harm.
        margin = jnp.where(self.finishing & self.sees_clearly, -self.doubt, self.doubt)
        leads = ~evolving & (region.level + margin < kept.level)
        return select(leads, (region.centre, region.level), found)
