"""The default method: a model for few evaluations, and a global search with what is left."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.auto import endings, evolution, migration, schedule
from randjax.algorithms.auto import run as runs
from randjax.algorithms.auto.state import (
    APPRAISING,
    EVOLVING,
    MODELLING,
    AutoState,
)
from randjax.algorithms.shared import gaussian_search as search
from randjax.algorithms.shared import opening, scale_search
from randjax.algorithms.trust_region import local as locals_
from randjax.algorithms.trust_region import meter, phases
from randjax.algorithms.trust_region.sweeps import MAX_WHOLE_DIM
from randjax.checks.fields import Number, number, option
from randjax.compiler.control_flow import select, sequential_cond, when
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits

_MODEL, _EVOLVE, _HAND_OVER = 1, 2, 3


class Auto(Algorithm):
    """The default: it finds the scale and the noise, refines with a model, and searches globally.

    1. The first evaluations measure the start twice, and find a step for each coordinate.
    2. The search of `TrustRegion` follows, until it converges or noise halts it.
    3. With what is left, further such searches alternate with runs of CMA-ES that adapt to the
       noise. Under noise the best of them gets the end of the budget.

    The answer is that of the best search, never a single lucky draw. In more than 40 dimensions
    there is no model.

    Args:
        step_size: The evolutions' first standard deviation, in units of `scale`. By default 1,
            and `7 / √d` in more than 49 dimensions.
        workers: How many evaluations can run at once. The model then asks for as many points at a
            time. `BlackBox(workers=)` sets it.
    """

    step_size: Number | None = number(None, above=0)
    workers: int = option(1, at_least=1)

    revision: ClassVar[int] = 2
    traits: ClassVar[Traits] = Traits(global_search=True, handles_noise=True)

    def start(self, key: PRNGKeyArray, task: Task) -> AutoState:
        rows = self._rows(task.dim)
        if task.dim > MAX_WHOLE_DIM:
            begun = opening.begin(task, rows)
            return self._evolving(opening.scaled(begun, task))._replace(opening=begun)
        widest = schedule.most_points_a_fit(self.workers, task)
        return self._evolving(task.replace(scale=scale_search.plain_scale(task)))._replace(
            local=locals_.begin(task, rows, min(widest, rows)),
            stage=jnp.int32(MODELLING),
            evolutions=jnp.int32(0),
        )

    def propose(self, key: PRNGKeyArray, state: AutoState, task: Task) -> Batch:
        rows, scaled = self._rows(task.dim), state.scaled(task)
        points, memo = evolution.request(key, state.evolution, rows, scaled)
        guide = search.guide(state.evolution.run.gaussian, scaled)
        if state.local is None:
            at_start = (jnp.arange(rows) == 0)[:, None] & (state.evolution.steps == 0)
            points = jnp.where(at_start, task.x0[None], points)
            return opening.propose(state.opening, Batch(points, memo=(memo, key), guide=guide))
        points = jnp.where(state.stage == APPRAISING, state.local.region.centre[None], points)
        fresh = points, jnp.ones(rows, bool), jnp.full(rows, -1, jnp.int32)
        points, mask, streams = select(
            state.stage == MODELLING, meter.request(state.local.meter), fresh
        )
        guide = select(state.stage == EVOLVING, guide, locals_.guide(state.local, task))
        return Batch(points, mask=mask, streams=streams, memo=(memo, key), guide=guide)

    def update(
        self, state: AutoState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> AutoState:
        state = self._search(state, batch, values, task, state.stage == EVOLVING)
        due = _is_due(state, batch, task)
        return self._open(self._hand_over(state, batch, values, task, due), batch, values, task)

    def estimate(self, state: AutoState, task: Task) -> tuple[Array, Array]:
        return state.answer(task)

    def inform(
        self, state: AutoState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> AutoState:
        if state.local is None:
            return state
        return state._replace(local=locals_.inform(state.local, points, values, task))

    def for_workers(self, count: int) -> Algorithm:
        return Auto(step_size=self.step_size, workers=count) if self.workers == 1 else self

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: AutoState, task: Task) -> AutoState:
        return migration.from_first_revision(stored, fresh, task)

    def _search(
        self, state: AutoState, batch: Batch, values: Array, task: Task, evolving: Array | bool
    ) -> AutoState:
        """Tell the present search its values."""
        (memo, key), count = batch.memo, batch.cost().astype(task.dtype)
        scaled, modelling = state.scaled(task), state.stage == MODELLING
        state = state._replace(
            spent=state.spent + count,
            modelled=state.modelled + jnp.where(modelling, count, 0),
            evolution=when(
                evolving,
                lambda before: evolution.advance(before, memo, batch, values, scaled),
                state.evolution,
            ),
        )
        if state.local is None:
            return state
        width = schedule.points_a_fit(state, self.workers, task)
        local = state.local._replace(region=state.local.region._replace(width=width))
        if evolving is not True:
            modelling &= phases.needs_values(local, batch.mask)
            news = key, batch.x, values, state.left(task), task
            local = sequential_cond(modelling, phases.advance, local, *news)
        return state._replace(local=local)

    def _hand_over(
        self, state: AutoState, batch: Batch, values: Array, task: Task, due: Array | bool
    ) -> AutoState:
        step_size = jnp.asarray(self._step_size(task.dim), task.dtype)
        return sequential_cond(
            due, schedule.hand_over, state, batch.memo[1], values, step_size, task
        )

    def _open(self, state: AutoState, batch: Batch, values: Array, task: Task) -> AutoState:
        return opening.update(
            state, values, task, lambda found: self._evolving(found)._replace(spent=state.spent)
        )

    def _rows(self, dim: int) -> int:
        """The usual population in pairs, and a probe; enlarged until at most one worker idles."""
        rows = 2 * -(-search.default_population(dim) // 2) + 1
        while -rows % self.workers > (self.workers + 1) % 2:
            rows += 2
        return rows

    def _step_size(self, dim: int) -> Number:
        return search.default_step_size(dim) if self.step_size is None else self.step_size

    def _evolving(self, task: Task) -> AutoState:
        """A first evolution from the start."""
        run = runs.begin(task.x0, self._step_size(task.dim), 1.0, task)
        zero = jnp.zeros((), task.dtype)
        return AutoState(
            local=None,
            evolution=evolution.begin(run, self._rows(task.dim), task),
            kept=run,
            stage=jnp.int32(EVOLVING),
            scale=task.scale,
            finishing=jnp.array(False),
            spent=zero,
            modelled=zero,
            evolutions=jnp.int32(1),
            restarts=jnp.int32(0),
        )


def _is_due(state: AutoState, batch: Batch, task: Task) -> Bool[Array, ""]:
    return endings.is_due(state, len(batch.mask), task) & batch.mask.any()
