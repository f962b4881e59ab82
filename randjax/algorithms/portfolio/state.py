"""What a portfolio keeps: each member's run, the incumbent, and whose turn it is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from randjax.algorithms.shared.wrapping import elapsed, horizon
from randjax.core.noise import NoiseEstimate
from randjax.core.task import Task

# The weight of the latest batch in a run's spread and reach.
_RATE = 0.2


class Run(NamedTuple):
    """One run of a member, and what the portfolio has seen of it from outside.

    Attributes:
        state: The member's own.
        start, scale, step: The `x0`, the `scale` and the first step that it was given.
        spent, age: Its evaluations and its batches.
        x, value: Its answer and its own estimate of the value there.
        record, record_age: The lowest such estimate, and the age at which it was set.
        spread: How far its latest values typically lay from that estimate.
        reach: How far its latest points lay from its answer, in units of `scale`.
        converged: The member says that it has nothing more to try.
        ended: It has converged, stalled or fallen hopelessly behind, or has not begun.
    """

    state: Any
    start: Float[Array, " d"]
    scale: Float[Array, " d"]
    step: Float[Array, " d"]
    spent: Float[Array, ""]
    age: Float[Array, ""]
    x: Float[Array, " d"]
    value: Float[Array, ""]
    record: Float[Array, ""]
    record_age: Float[Array, ""]
    spread: Float[Array, ""]
    reach: Float[Array, " d"]
    converged: Bool[Array, ""]
    ended: Bool[Array, ""]

    def observing(
        self,
        answer: tuple[Array, Array],
        points: Float[Array, "b d"],
        values: Float[Array, " b"],
        mask: Bool[Array, " b"],
    ) -> "Run":
        """The run after a batch, which left it with this `answer`."""
        (x, value), dtype = answer, values.dtype
        age = self.age + mask.any().astype(dtype)
        # A geometric mean is not upset by a wild value.
        logs = jnp.log(abs(values - jnp.where(self.value < jnp.inf, self.value, value)))
        typical = jnp.exp(jnp.mean(logs, where=jnp.isfinite(logs)))
        # It falls slowly, since a batch that repeats the answer shows only the noise.
        faded = self.spread ** (1 - _RATE) * typical**_RATE
        spread = jnp.maximum(jnp.maximum(faded, self.spread / 2), typical)
        squares = jnp.mean(
            ((points - x[None]) / self.scale[None]) ** 2, axis=0, where=mask[:, None]
        )
        reach = jnp.sqrt((1 - _RATE) * self.reach**2 + _RATE * squares)
        return self._replace(
            age=age,
            x=x,
            value=value,
            record=jnp.fmin(self.record, value),
            record_age=jnp.where(value < self.record, age, self.record_age),
            spread=jnp.where(jnp.isfinite(spread), spread, self.spread),
            reach=jnp.where(jnp.isfinite(reach), reach, self.reach),
        )


class Incumbent(NamedTuple):
    """The best answer so far, as the end of a turn found it.

    Attributes:
        values: Fresh measurements at `x`, padded with NaN, and `value` their median.
        leader: The member whose run found it.
        current: That run is still the member's present one.
        runs: The members' runs at that time, from which the leader's can be resumed.
        followed: The members that have refined this run's answer, or that are not to.
    """

    x: Float[Array, " d"]
    value: Float[Array, ""]
    values: Float[Array, " b"]
    leader: Int[Array, ""]
    current: Bool[Array, ""]
    runs: tuple[Run, ...]
    followed: Bool[Array, " m"]

    @property
    def run(self) -> Run:
        """The run that found it, less the member's state."""
        return run_of(self.runs, self.leader)


class PortfolioState(NamedTuple):
    """The members' runs, and the account of the budget.

    Attributes:
        active: The member whose turn it is.
        turn_spent, turn_value: The evaluations of that turn, and its run's value before them.
        handing_over: The turn is over, and the next batch measures its answer.
        begun: How many runs each member has begun.
        rates: By how much each member's last turn lowered the incumbent, for each evaluation.
        charges: Each member's evaluations, weighted by its price. The lowest gets the next turn.
    """

    runs: tuple[Run, ...]
    incumbent: Incumbent
    noise: NoiseEstimate
    active: Int[Array, ""]
    turn_spent: Float[Array, ""]
    turn_value: Float[Array, ""]
    handing_over: Bool[Array, ""]
    begun: Int[Array, " m"]
    rates: Float[Array, " m"]
    charges: Float[Array, " m"]
    spent: Float[Array, ""]

    @property
    def run(self) -> Run:
        """The active run, less the member's state."""
        return run_of(self.runs, self.active)

    @property
    def leads(self) -> Bool[Array, ""]:
        """Whether the active run is the one that found the incumbent."""
        return (self.active == self.incumbent.leader) & self.incumbent.current

    @property
    def restarts(self) -> Int[Array, ""]:
        """The runs that have begun after the first."""
        return jnp.sum(self.begun, axis=-1) - 1

    @property
    def step_size(self) -> Float[Array, " d"]:
        """How far the active run's latest points lay from its answer."""
        return self.run.reach * self.run.scale

    def left(self, task: Task) -> Float[Array, ""]:
        """The evaluations that remain."""
        spent = elapsed(self.spent, task)
        return horizon(spent, task) - spent

    def task_of(self, run: Run, task: Task) -> Task:
        """The task as a member's run sees it."""
        return task.replace(
            x0=run.start,
            scale=run.scale,
            scale_range=(run.step, task.scale if task.scale_range is None else task.scale_range[1]),
            guessed=None,
            noise=self.noise,
            spent=(elapsed(self.spent, task) - run.spent).astype(jnp.int32),
            phases=None,
        )


def run_of(runs: tuple[Run, ...], member: Int[Array, ""]) -> Run:
    """The run of one member, less its state, whose form differs from member to member."""

    def pick(*leaves: Array) -> Array:
        # Under vmap an index becomes a gather, which costs far more than a select.
        chosen, index = leaves[0], jnp.expand_dims(member, range(jnp.ndim(member), leaves[0].ndim))
        for i, leaf in enumerate(leaves[1:], 1):
            chosen = jnp.where(index == i, leaf, chosen)
        return chosen

    return jax.tree.map(pick, *(run._replace(state=None) for run in runs))
