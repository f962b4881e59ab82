"""Keeping a method's own quantities at each count of evaluations, without changing its run."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.wrapper import Wrapper
from randjax.experiments.grid.quantities import find, quantities


class Recorded(NamedTuple):
    inner: Any
    evaluations: Int[Array, ""]
    table: Float[Array, "k m"]


class Recording(Wrapper):
    """Keeps a table of `method`'s quantities: a row for each name, and a column for each mark."""

    method: Algorithm
    names: tuple[str, ...] = eqx.field(static=True)
    marks: tuple[int, ...] = eqx.field(static=True)

    def start(self, key: PRNGKeyArray, task: Task) -> Recorded:
        inner = self.method.start(key, task)
        table = jnp.tile(self._read(inner, task), (1, len(self.marks)))
        return Recorded(inner, jnp.zeros((), jnp.int32), table)

    def unwrap(self, state: Recorded, task: Task) -> tuple[Any, Task]:
        return state.inner, task

    def rewrap(self, state: Recorded, inner: Any) -> Recorded:
        return state._replace(inner=inner)

    def update(
        self, state: Recorded, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> Recorded:
        inner = self.method.update(state.inner, batch, values, task)
        # As in a run's history, a step counts at the marks that its whole batch could not pass.
        marks = jnp.array(self.marks, jnp.int32)
        ahead = (marks >= state.evaluations + len(values)) | (marks == self.marks[-1])
        table = jnp.where(ahead[None], self._read(inner, task), state.table)
        return Recorded(inner, state.evaluations + jnp.sum(batch.mask, dtype=jnp.int32), table)

    def _read(self, inner: Any, task: Task) -> Float[Array, "k 1"]:
        found = quantities(inner)
        values = (found.get(find(found, name) or "", jnp.nan) for name in self.names)
        return jnp.stack([as_number(jnp.asarray(value, task.dtype)) for value in values])[:, None]


def as_number(array: Any) -> Any:
    """One number as it is, and several as their root mean square. For NumPy or JAX."""
    if array.ndim == 0:
        return array
    largest = abs(array).max()
    unit = largest + (largest == 0)  # Squares of tiny steps would underflow.
    return unit * ((array / unit) ** 2).mean() ** 0.5
