"""The base class of a method that is built around another."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class Wrapper(Algorithm):
    """Forwards every hook to `method`, so that a subclass writes only the hooks that differ.

    Declare `method` as a field or a property. A wrapper with a state of its own overrides `start`,
    and `unwrap` and `rewrap`, which the other hooks use to reach the inner method's state.

    Example:
        >>> class Rounded(randjax.Wrapper):
        ...     method: randjax.Algorithm
        ...
        ...     def update(self, state, batch, values, task):
        ...         return super().update(state, batch, values.round(2), task)
    """

    method: eqx.AbstractVar[Algorithm]

    def unwrap(self, state: Any, task: Task) -> tuple[Any, Task]:
        """The inner method's state, and the task as it sees it."""
        return state, task

    def rewrap(self, state: Any, inner: Any) -> Any:
        """`state` with another state of the inner method."""
        return inner

    def start(self, key: PRNGKeyArray, task: Task) -> Any:
        return self.method.start(key, task)

    def propose(self, key: PRNGKeyArray, state: Any, task: Task) -> Float[Array, "b d"] | Batch:
        return self.method.propose(key, *self.unwrap(state, task))

    def update(self, state: Any, batch: Batch, values: Float[Array, " b"], task: Task) -> Any:
        inner, task = self.unwrap(state, task)
        return self.rewrap(state, self.method.update(inner, batch, values, task))

    def estimate(self, state: Any, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        return self.method.estimate(*self.unwrap(state, task))

    def converged(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        return self.method.converged(*self.unwrap(state, task))

    def collapsed(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        return self.method.collapsed(*self.unwrap(state, task))

    def inform(
        self, state: Any, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
    ) -> Any:
        inner, task = self.unwrap(state, task)
        return self.rewrap(state, self.method.inform(inner, points, values, task))

    def phases(self, state: Any, task: Task) -> Mapping[str, Bool[Array, ""] | bool]:
        return self.method.phases(*self.unwrap(state, task))

    def for_workers(self, count: int) -> Algorithm:
        if "method" not in {field.name for field in dataclasses.fields(self)}:
            return self
        return dataclasses.replace(self, method=self.method.for_workers(count))

    def check(self, dim: int) -> None:
        check_fit(self.method, dim, None)

    def required_evaluations(self, dim: int) -> int:
        return self.method.required_evaluations(dim)

    @property
    def traits(self) -> Traits:
        return self.method.traits
