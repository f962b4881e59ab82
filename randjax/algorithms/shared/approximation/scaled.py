"""Fitted steps for a run with no `scale`: the first batches look for each coordinate's unit."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.shared.approximation import units
from randjax.algorithms.shared.approximation.calibration import STEP, first_radius
from randjax.algorithms.shared.approximation.fitted import FittedSteps
from randjax.algorithms.shared.approximation.radii import FoundRadius
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.compiler.control_flow import when
from randjax.core.state import Batch


class ScaledState(ApproximationState):
    """The shared state, with the search, its next probes, and whether it still has the batches."""

    _frame: units.Frame = eqx.field(kw_only=True)
    _search: units.UnitSearch = eqx.field(kw_only=True)
    _points: Float[Array, "b d"] = eqx.field(kw_only=True)
    _searching: Bool[Array, ""] = eqx.field(kw_only=True)

    @property
    def _current_units(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        return self._search.unit**2, self._search.unit


@dataclasses.dataclass(frozen=True)
class ScaledSteps:
    """`fitted`, held at its start while the search takes the batches.

    Every batch is full and the fit's cycle keeps to the step count, so under `vmap` all seeds
    share their counts, however long each one searches. Once none does, the search is skipped.
    """

    fitted: FittedSteps

    def start(self, key: PRNGKeyArray, state: ApproximationState) -> ScaledState:
        probes, state = self.fitted.probes, self.fitted.start(key, state)
        frame, search = units.begin(key, state.x, probes.rows, probes.task)
        return ScaledState(
            **{field.name: getattr(state, field.name) for field in dataclasses.fields(state)},
            _frame=frame,
            _search=search,
            _points=jnp.tile(state.x, (probes.rows, 1)),
            _searching=~search.done,
        )

    def propose(self, key: PRNGKeyArray, state: Any) -> Batch:
        batch = self._in_units(state).propose(key, state)
        return dataclasses.replace(batch, x=jnp.where(state._searching, state._points, batch.x))

    def update(self, state: Any, batch: Batch, values: Float[Array, " b"]) -> ScaledState:
        fitted, task, rows = self.fitted, self.fitted.probes.task, len(values)
        steps = state.steps + 1

        def search_on(stepped: Any) -> Any:
            frame = stepped._frame
            search = units.record(stepped._search, frame, values, state.n * rows, task)
            points = units.request(search, frame, rows, task)
            # The fit can begin only with a check or a refit.
            begins = search.done & (fitted.phase(steps) != STEP) & (steps % fitted.batches == 0)
            first = jnp.asarray(first_radius(fitted.probes.design), task.dtype)
            held = fitted.rewound(stepped, frame.start, first)
            return held.replace(
                value=jnp.where(begins, search.value, jnp.inf),
                wary=jnp.ones_like(held.wary),
                calibration=held.fit._replace(noise=search.spread / 2),
                _search=search,
                _points=points,
                _searching=~begins,
            )

        stepped: Any = self._in_units(state).update(state, batch, values)
        return when(state._searching, search_on, stepped)

    def _in_units(self, state: ScaledState) -> FittedSteps:
        return dataclasses.replace(self.fitted, radius=FoundRadius(state._search.unit))
