"""A model-based search for few evaluations."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from randjax.algorithms.trust_region import migration
from randjax.algorithms.trust_region.blocks import Sweeps
from randjax.algorithms.warm_up import WarmUp
from randjax.checks.fields import option
from randjax.core.algorithm import Algorithm
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.wrapper import Composite


class TrustRegion(Composite):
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
        max_batch_size: Allows larger steps, which save arithmetic: replications then share a batch,
            and from a budget of 400·d one fit serves several points.
        restarts: Whether convergence is checked by a new search from the answer. Without, it
            also stops once noise, or the edge of a region of NaN, has halted it.
        share_streams: Whether it tries common random numbers.
    """

    batch_size: int = option(1, at_least=1)
    max_batch_size: int | None = option(None, at_least=1)
    restarts: bool = option(True)
    share_streams: bool = option(True)

    revision: ClassVar[int] = 2
    traits: ClassVar[Traits] = Traits(handles_noise=True)

    def method_for(self, dim: int) -> Algorithm:
        return WarmUp(Sweeps(self), workers=self.batch_size)

    def for_workers(self, count: int) -> Algorithm:
        return dataclasses.replace(self, batch_size=count) if self.batch_size == 1 else self

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        return migration.from_first_revision(stored, fresh, task)
