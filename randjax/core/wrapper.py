"""The base classes of methods that are built around others."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits


class Composite(Algorithm):
    """A method that is only a name and options for others. It forwards every hook to them."""

    @abc.abstractmethod
    def method_for(self, dim: int) -> Algorithm:
        """The method that does the work in `dim` dimensions."""

    def unwrap(self, state: Any, task: Task) -> tuple[Any, Task]:
        """The inner method's state, and the task as it sees it."""
        return state, task

    def rewrap(self, state: Any, inner: Any) -> Any:
        """`state` with another state of the inner method."""
        return inner

    def start(self, key: PRNGKeyArray, task: Task) -> Any:
        return self.method_for(task.dim).start(key, task)

    def propose(self, key: PRNGKeyArray, state: Any, task: Task) -> Float[Array, "b d"] | Batch:
        return self.method_for(task.dim).propose(key, *self.unwrap(state, task))

    def update(self, state: Any, batch: Batch, values: Float[Array, " b"], task: Task) -> Any:
        inner, task = self.unwrap(state, task)
        return self.rewrap(state, self.method_for(task.dim).update(inner, batch, values, task))

    def estimate(self, state: Any, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        return self.method_for(task.dim).estimate(*self.unwrap(state, task))

    def converged(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        return self.method_for(task.dim).converged(*self.unwrap(state, task))

    def collapsed(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        return self.method_for(task.dim).collapsed(*self.unwrap(state, task))

    def inform(
        self, state: Any, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
    ) -> Any:
        inner, task = self.unwrap(state, task)
        return self.rewrap(state, self.method_for(task.dim).inform(inner, points, values, task))

    def phases(self, state: Any, task: Task) -> Mapping[str, Bool[Array, ""] | bool]:
        return self.method_for(task.dim).phases(*self.unwrap(state, task))

    def check(self, dim: int) -> None:
        check_fit(self.method_for(dim), dim, None)

    def required_evaluations(self, dim: int) -> int:
        return self.method_for(dim).required_evaluations(dim)


class Wrapper(Composite):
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

    def method_for(self, dim: int) -> Algorithm:
        return self.method

    def for_workers(self, count: int) -> Algorithm:
        if "method" not in {field.name for field in dataclasses.fields(self)}:
            return self
        return dataclasses.replace(self, method=self.method.for_workers(count))

    @property
    def traits(self) -> Traits:
        return self.method.traits
