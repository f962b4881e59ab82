"""The default method, as a composition of others."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from randjax.algorithms.auto import migration
from randjax.algorithms.cma_es import CMAES
from randjax.algorithms.cma_es.gaussian import default_population
from randjax.algorithms.portfolio.method import Portfolio, TurnOptions
from randjax.algorithms.trust_region import TrustRegion
from randjax.algorithms.trust_region.blocks import MAX_WHOLE_DIM
from randjax.algorithms.warm_up import WarmUp
from randjax.checks.fields import Number, number, option
from randjax.core.algorithm import Algorithm
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.wrapper import Composite

_MOST_POINTS_A_FIT = 6


class Auto(Composite, TurnOptions):
    """The default: a warm-up, and then `trust_region` and `cma_es` in a portfolio.

    The warm-up finds the noise and each coordinate's scale. The two members then take turns, and
    the one that gains most gets most of the budget. The answer is the incumbent, which is replaced
    only on evidence. Above 40 dimensions a model of all coordinates costs too much, and `cma_es`
    is the only member.

    Args:
        step_size: The first standard deviation of `cma_es`, in units of `scale`. By default 1,
            and `7 / √d` in more than 49 dimensions.
        workers: How many evaluations can run at once. The model then asks for as many points at a
            time. `BlackBox(workers=)` sets it.
        turn: The evaluations in a turn, over d + 1.
        favour: How many times the others' evaluations the member gets that gains most.
        patience: A run has stalled after so many batches with no record, plus three for each
            dimension; or after as many as it took to set its record, if that is more.
        optimism: A run is given up once it is behind by this many of its values' spreads, times
            √(d + 1).
        evidence: Under noise, the z-score of a rank test by which a challenger must win.
        finish: Under noise, the share of the budget, at its end, that belongs to the leader.
    """

    step_size: Number | None = number(None, above=0)
    workers: int = option(1, at_least=1)

    revision: ClassVar[int] = 3
    traits: ClassVar[Traits] = Traits(global_search=True, handles_noise=True)

    def method_for(self, dim: int) -> Algorithm:
        """The composition in `dim` dimensions."""
        model = TrustRegion(
            batch_size=self.workers, max_batch_size=_MOST_POINTS_A_FIT, restarts=False
        )
        evolution = CMAES(
            population_size=self._population(dim),
            step_size=self.step_size,
            restarts=False,
            noise=True,
        )
        options = {it.name: getattr(self, it.name) for it in dataclasses.fields(TurnOptions)}
        if dim > MAX_WHOLE_DIM:
            return WarmUp(Portfolio(members=(evolution,), **options), inform_method=False)
        return WarmUp(Portfolio(members=(model, evolution), **options), workers=self.workers)

    def for_workers(self, count: int) -> Algorithm:
        return dataclasses.replace(self, workers=count) if self.workers == 1 else self

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        return migration.from_earlier_revision(stored, fresh, task)

    def _population(self, dim: int) -> int:
        """The usual one in pairs, enlarged until with its probe at most one worker idles."""
        size = 2 * -(-default_population(dim) // 2)
        while -(size + 1) % self.workers > (self.workers + 1) % 2:
            size += 2
        return size
