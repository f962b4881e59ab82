"""The options of CMA-ES, and its warm-up."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from randjax.algorithms.cma_es import gaussian as gaussians
from randjax.algorithms.cma_es.runs import CMAESState, Runs
from randjax.algorithms.shared.migration import after_opening
from randjax.algorithms.shared.stored import restored
from randjax.algorithms.warm_up import WarmUp
from randjax.checks.fields import Number, number, option
from randjax.checks.sizes import check_batch
from randjax.core.algorithm import Algorithm
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.wrapper import Composite

_LARGEST_FULL_DIM = 5000


class CMAES(Composite):
    """CMA-ES with active updates, bounds, and restarts with a growing population (IPOP).

    Each generation samples a Gaussian, moves its mean to a weighted average of the better half,
    stretches it along good steps and shrinks it along bad ones. The answer is the mean of the
    best run. With no `scale`, it first finds one.

    Args:
        population_size: The points in a batch, and in a generation of the first run.
            By default 4 + ⌊3 ln d⌋.
        step_size: The first standard deviation, in units of `scale`. By default 1, and `7 / √d`
            in more than 49 dimensions.
        diagonal: Learn only a variance for each coordinate, in time and memory linear in d.
            By default above 100 dimensions.
        restarts: When a run ends, start another at a random point of `Task.box`. Without
            restarts the method reports convergence.
        population_growth: The factor by which each restart enlarges the population.
        noise: Watch for noise, and respond to it. The samples then come in mirrored pairs, and each
            batch has one more row, which measures the mean or repeats a point.
        regression: Under noise, follow a quadratic fitted to many batches, in up to 12 dimensions.
        success_rate: Under noise, the step size is steered so that this share of the samples beat
            the mean. Half do when it is too small for the values to show anything but noise.

    Reference:
        Hansen (2016), "The CMA evolution strategy: a tutorial", arXiv:1604.00772.
    """

    population_size: int | None = option(None, at_least=2)
    step_size: Number | None = number(None, above=0)
    diagonal: bool | None = option(None, choices=(None, False, True))
    restarts: bool = option(True)
    population_growth: Number = number(2.0, at_least=1)
    noise: bool = option(False)
    regression: bool = option(True)
    success_rate: Number = number(0.28, above=0, below=0.5)

    revision: ClassVar[int] = 3

    def __check_init__(self) -> None:
        if self.noise and self.population_size is not None and self.population_size < 4:
            raise ValueError(
                f"CMAES: noise=True needs population_size >= 4, got {self.population_size}."
            )

    def method_for(self, dim: int) -> Algorithm:
        return WarmUp(Runs(self), inform_method=False)

    @property
    def traits(self) -> Traits:
        return Traits(global_search=True, handles_noise=self.noise)

    def check(self, dim: int) -> None:
        if not self.is_diagonal(dim) and dim > _LARGEST_FULL_DIM:
            raise ValueError(
                f"CMAES: a full covariance in {dim:,} dimensions has {dim**2:,} entries. "
                "Use diagonal=True."
            )
        if self.population_size is None:
            check_batch("CMAES", "population_size", gaussians.default_population(dim), dim)

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        def restore(like: CMAESState) -> CMAESState:
            names = {"value": "level", "best_x": "kept_x", "best_value": "kept_level"}
            renamed = {f".method.{new}": stored[f".method.{old}"] for new, old in names.items()}
            return restored(like, {**stored, **renamed}, ".method")

        return after_opening(stored, fresh, task, restore)

    def is_diagonal(self, dim: int) -> bool:
        """Whether it learns only a variance for each coordinate, in `dim` dimensions."""
        return dim > gaussians.MAX_FULL_DIM if self.diagonal is None else self.diagonal
