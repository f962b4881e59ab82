"""What the loop asks of a way to step, and the schedules that all of them follow."""

from typing import NamedTuple, Protocol

from jaxtyping import Array, Float, PRNGKeyArray

from randjax.algorithms.shared.approximation.state import ApproximationState
from randjax.checks.fields import Number
from randjax.core.state import Batch


class Steps(Protocol):
    """A way to probe and to move the iterate. The loop counts, projects and averages."""

    def start(self, key: PRNGKeyArray, state: ApproximationState) -> ApproximationState:
        """Add its own part to a first state."""

    def propose(self, key: PRNGKeyArray, state: ApproximationState) -> Batch:
        """The probes of the next step."""

    def update(
        self, state: ApproximationState, batch: Batch, values: Float[Array, " b"]
    ) -> ApproximationState:
        """The state after that step."""


class Schedule(NamedTuple):
    """Step n has gain a/(n + A)^alpha and radius c/n^gamma. `None` stands for the default."""

    a: Number | None
    c: Number | None
    A: Number | None
    alpha: Number
    gamma: Number


class Radius(NamedTuple):
    """c/n^gamma, where c is `first` times each coordinate's `unit`."""

    unit: Float[Array, " d"]
    first: float
    gamma: Number

    def at(self, n: Float[Array, ""]) -> Float[Array, " d"]:
        return self.unit * (self.first * n**-self.gamma)
