"""Fitted steps for a run with no `scale`: the first batches look for each coordinate's unit."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.algorithms.shared.approximation import units
from randjax.algorithms.shared.approximation.calibration import STEP, first_radius
from randjax.algorithms.shared.approximation.fitted import FittedSteps
from randjax.algorithms.shared.approximation.radii import FoundRadius
from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.algorithms.shared.stored import restored
from randjax.compiler.control_flow import when
from randjax.core.state import Batch

_SEARCH_FIELDS = ("._frame", "._search", "._points")


class ScaledState(ApproximationState):
    """The shared state, with the search for units, its next probes, and whether it is running."""

    _frame: units.Frame = eqx.field(kw_only=True)
    _search: units.UnitSearch = eqx.field(kw_only=True)
    _points: Float[Array, "b d"] = eqx.field(kw_only=True)
    _searching: Bool[Array, ""] = eqx.field(kw_only=True)

    @property
    def _current_units(self) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        return self.unit**2, self.unit

    @property
    def unit(self) -> Float[Array, " d"]:
        """Each coordinate's unit.

        The curvature at the start says nothing of points that are many units away. So a unit grows
        with the distance that its coordinate has travelled, up to the default scale.
        """
        travelled = abs(self.anchor - self._frame.start)
        return jnp.maximum(self._search.unit, jnp.minimum(travelled, self._frame.guess))


@dataclasses.dataclass(frozen=True)
class ScaledSteps:
    """The `fitted` steps, which wait at the start until the search for units has ended.

    Every batch is full, and checks and refits come at fixed step counts. So under `vmap` all seeds
    share their counts and take the same branches, however long each one searches.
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
            begins = search.done & (fitted.purpose(steps) != STEP) & (steps % fitted.batches == 0)
            first = jnp.asarray(first_radius(fitted.probes.design), task.dtype)
            waiting = fitted.rewound(stepped, frame.start, first)
            return waiting.replace(
                value=jnp.where(begins, search.value, jnp.inf),
                wary=jnp.ones_like(waiting.wary),
                calibration=waiting.fit._replace(noise=search.spread / 2),
                _search=search,
                _points=points,
                _searching=~begins,
            )

        stepped: Any = self._in_units(state).update(state, batch, values)
        return when(state._searching, search_on, stepped)

    def _in_units(self, state: ScaledState) -> FittedSteps:
        return dataclasses.replace(self.fitted, radius=FoundRadius(state.unit))


def migrated(stored: Mapping[str, np.ndarray], fresh: ScaledState) -> ScaledState:
    """The stored state of an earlier revision, with the parts that it lacks from `fresh`."""
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(fresh)]
    held = {name.removeprefix(".method") for name in stored if name.startswith(".method")}
    if {path for path in held ^ set(paths) if not path.startswith(_SEARCH_FIELDS)}:
        raise KeyError("The stored run had other options.")
    state = restored(fresh, stored, ".method")
    if "._searching" in held:
        return state
    # Revision 1 did not look for units, so its run goes on in those that it has.
    search = state._search._replace(unit=state._units[1])
    return state.replace(_search=search, _searching=jnp.array(False))
