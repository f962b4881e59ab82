"""What a method's author writes, and what the core and the drivers may ask of any method."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.storage.fingerprint import nested_fields


class Hooks(eqx.Module):
    """The hooks of an `Algorithm`. The first four are required.

    Attributes:
        revision: Raise it when the method's draws or its state change. Checkpoints and results
            folders record it, so that runs of two revisions are never mixed silently.
    """

    revision: ClassVar[int] = 1

    @abc.abstractmethod
    def start(self, key: PRNGKeyArray, task: Task) -> Any:
        """Return the method's first state: any pytree of arrays."""

    @abc.abstractmethod
    def propose(self, key: PRNGKeyArray, state: Any, task: Task) -> Float[Array, "b d"] | Batch:
        """Return the next points, or a `Batch` of them. The core makes them feasible."""

    @abc.abstractmethod
    def update(self, state: Any, batch: Batch, values: Float[Array, " b"], task: Task) -> Any:
        """Return the next state, given the points as evaluated and their values.

        A masked or non-finite value arrives as `inf`. A batch that the end of the budget cuts
        short changes nothing, so a method never has to handle half a pair or generation.
        """

    @abc.abstractmethod
    def estimate(self, state: Any, task: Task) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """Return the method's answer and its estimated value.

        While the value is not finite, the lowest point seen is recommended instead.
        """

    def converged(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        """Whether the method has nothing more to try. By default it never stops."""
        return False

    def collapsed(self, state: Any, task: Task) -> Bool[Array, ""] | bool:
        """Whether the search shrank to nothing without a sign of a minimum.

        It is asked once `converged` has ended the run, and makes the status `STALLED`.
        """
        return False

    def inform(
        self, state: Any, points: Float[Array, "n d"], values: Float[Array, " n"], task: Task
    ) -> Any:
        """Return the state after evaluations that the method did not ask for.

        They come from `known=`, straight after `start`, or from a `Study`, between any two
        batches. Points may repeat. A row of NaN is padding; its value, like any that is not
        finite, is `inf`. By default they are ignored, though the core keeps the lowest.
        """
        return state

    def phases(self, state: Any, task: Task) -> Mapping[str, Bool[Array, ""] | bool]:
        """Name the method's phases, with a flag that is true for the one that `state` is in.

        It only saves time. A driver may then compile a phase on its own, and tells the hooks so
        through `task.in_phase`. A run never returns to the phase named `"warm_up"`.
        """
        return {"search": True}

    def for_workers(self, count: int) -> Any:
        """Return a variant whose batches keep `count` workers busy. By default, this method."""
        return self

    def migrate(self, stored: Mapping[str, np.ndarray], fresh: Any, task: Task) -> Any:
        """Return today's state for a stored one of an earlier `revision` that no longer fits.

        Args:
            stored: The arrays of the stored `State` by path, such as `".method.mean"`,
                `".task.x0"` or `".evaluations"`.
            fresh: A new start at the lowest point seen, informed of its value. It is the default.
            task: The stored task, with that point as `x0`.
        """
        return fresh

    def drop_batch(self, state: Any) -> Any:
        """Return the state without what it holds of a batch that is still being measured.

        It is called on a stored state after a revision, since the next batch may be another one.
        """
        return state

    def check(self, dim: int) -> None:
        """Raise `ValueError` if the method cannot run in `dim` dimensions."""

    def required_evaluations(self, dim: int) -> int:
        """The smallest budget that the method accepts, if it follows a fixed plan."""
        return 1

    @property
    def traits(self) -> Traits:
        """What the method declares about itself. Override it with a `ClassVar` or a property."""
        return Traits()

    @property
    def built_from(self) -> Sequence["Hooks"]:
        """The methods directly within this one, whose revisions count as its own.

        By default they are those among its fields. Override it if the hooks build them.
        """
        methods = {path: part for path, part in nested_fields(self) if isinstance(part, Hooks)}
        below = tuple(f"{path}." for path in methods)
        return [method for path, method in methods.items() if not path.startswith(below)]


def revisions(algorithm: Hooks) -> dict[str, int]:
    """The `revision` of a method and of each method within it, by class name."""
    found = {type(algorithm).__name__: algorithm.revision}
    for method in algorithm.built_from:
        found |= revisions(method)
    return found
