"""A model-based search for few evaluations."""

from typing import ClassVar

from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.trust_region import phases, sweeps
from randjax.checks.fields import option
from randjax.compiler.control_flow import sequential_cond
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class TrustRegion(Algorithm):
    """Fit a quadratic to the nearest evaluations, and step to its minimum within a region.

    The model interpolates exact values and smooths noisy ones. The region grows while the model
    predicts well, shrinks when it does not, and bends to fit a narrow valley. With no `scale`, the
    first evaluations find one for each coordinate.

    Measuring the start twice tells whether there is noise. If the objective takes `key` or `rng`
    and sharing it helps, all points get the same random streams, and more of them as the search
    narrows.

    In more than 40 dimensions it works on 8 coordinates at a time, so that its cost stays bounded.
    It reports convergence once a search from its answer has found nothing better.

    Args:
        batch_size: The points of a step, for an executor. The first is the model's minimum, and
            the others go where the model is least sure.
    """

    batch_size: int = option(1, at_least=1)

    traits: ClassVar[Traits] = Traits(handles_noise=True)

    def start(self, key: PRNGKeyArray, task: Task) -> sweeps.Sweeps:
        return sweeps.begin(task, self.batch_size)

    def propose(self, key: PRNGKeyArray, state: sweeps.Sweeps, task: Task) -> Batch:
        points, mask, streams = sweeps.request(state)
        return Batch(points, mask=mask, streams=streams, memo=key, guide=sweeps.guide(state, task))

    def update(
        self, state: sweeps.Sweeps, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> sweeps.Sweeps:
        state = state._replace(spent=state.spent + batch.cost().astype(task.dtype))
        return sequential_cond(
            ~state.stopped & phases.needs_values(state.local, batch.mask),
            sweeps.advance,
            state,
            batch.memo,
            batch.x,
            values,
            task,
        )

    def estimate(self, state: sweeps.Sweeps, task: Task) -> tuple[Array, Array]:
        return sweeps.answer(state)

    def converged(self, state: sweeps.Sweeps, task: Task) -> Bool[Array, ""]:
        return state.stopped

    def inform(
        self, state: sweeps.Sweeps, points: Float[Array, "n d"], values: Array, task: Task
    ) -> sweeps.Sweeps:
        return sweeps.inform(state, points, values, task)

    def for_workers(self, count: int) -> Algorithm:
        return TrustRegion(batch_size=count) if self.batch_size == 1 else self
