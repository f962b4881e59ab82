"""The global search of Koplyk, Polenitsa and Ostapova, for simulation models."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.algorithms.chain import ChainState, chain
from randjax.algorithms.nelder_mead import NelderMead, check_simplex_dim
from randjax.algorithms.random_search import RandomSearch
from randjax.algorithms.replicate import MIN_RUNS, replicate
from randjax.algorithms.shared.wrapping import as_count
from randjax.checks.fields import Number, number, option
from randjax.core.algorithm import Algorithm
from randjax.core.state import Batch
from randjax.core.task import Task
from randjax.core.traits import Traits
from randjax.core.trees import cast_floats

# The random search's part of the budget: by default, and at most for a stated accuracy.
_DEFAULT_SHARE = 0.25
_LARGEST_SHARE = 0.75


class Box(NamedTuple):
    """The box's free coordinates.

    Attributes:
        dim: Their number.
        radius: The radius of a ball with the box's volume.
        shape: The sides over their geometric mean.
    """

    dim: Float[Array, ""]
    radius: Float[Array, ""]
    shape: Float[Array, " d"]

    @classmethod
    def of(cls, task: Task) -> "Box":
        lower, upper = task.box
        free = lower < upper
        dim = jnp.maximum(jnp.sum(free.astype(task.dtype)), 1)
        log_sides = jnp.where(free, jnp.log(upper / 2 - lower / 2) + math.log(2), 0)
        log_side = jnp.sum(log_sides) / dim
        log_radius = log_side + jax.lax.lgamma(dim / 2 + 1) / dim - math.log(math.pi) / 2
        return cls(dim, jnp.exp(log_radius), jnp.exp(jnp.where(free, log_sides - log_side, 0)))


class KoplykState(NamedTuple):
    """The two stages, and what the random search achieved.

    Attributes:
        needed: The random points that the stated `accuracy` calls for, if there is one.
        drawn: The random points measured so far.
        accuracy: The ε that so many points achieve, and at least the stated one.
    """

    chain: ChainState
    needed: Int[Array, ""] | None
    drawn: Int[Array, ""]
    accuracy: Float[Array, ""]
    box: Box


class Koplyk(Algorithm):
    """Random search, then a simplex search from the best point, on means of repeated runs.

    It is `chain(replicate(RandomSearch(...)), replicate(NelderMead(...)))`. The random points
    cover the bounds, with `x0 ± 3 * scale` on each open side.

    Args:
        accuracy: ε. The random search draws enough points to put one within ε of the optimum with
            probability `confidence`. If three quarters of the budget cannot pay for them, ε grows
            to match. By default it spends a quarter of the budget.
        tolerance: δ. Each value is a mean with an error of at most δ/2, and the simplex stops
            when its values spread by at most δ. By default the runs are fitted to the budget.
        confidence: Q, for the random search and for each mean.
        fence: Keep the simplex within ε of the best random point. By default, if ε is given.
        edge: The first simplex's edge. By default ε/2.
        remeasure: As in `NelderMead`.
        min_runs, max_runs: As in `replicate`.

    Reference:
        Koplyk, Polenitsa and Ostapova (2009), "Search of the global extremum of a function
        determined by a simulation model".
    """

    accuracy: Number | None = number(None, above=0)
    tolerance: Number | None = number(None, above=0)
    confidence: Number = number(0.95, above=0, below=1)
    fence: bool | None = option(None, choices=(False, True))
    edge: Number | None = number(None, above=0, per_coordinate=True)
    remeasure: bool = option(True)
    min_runs: Any = number(MIN_RUNS, at_least=3, integer=True)
    max_runs: Any = number(None, at_least=1, integer=True)

    traits: ClassVar[Traits] = Traits(global_search=True, needs_box=True, handles_noise=True)

    def check(self, dim: int) -> None:
        check_simplex_dim(type(self).__name__, dim)

    def start(self, key: PRNGKeyArray, task: Task) -> KoplykState:
        box, needed = Box.of(task), None
        if self.accuracy is not None:
            share = jnp.exp(jnp.minimum(box.dim * jnp.log(self.accuracy / box.radius), 0))
            needed = as_count(jnp.ceil(jnp.log1p(-self.confidence) / -jnp.abs(jnp.log1p(-share))))
        drawn = jnp.int32(0)
        accuracy = self._accuracy(drawn + 1, box)
        state = KoplykState(None, needed, drawn, accuracy, box)  # type: ignore[arg-type]
        return state._replace(chain=self._composed(state, task).start(key, task))

    def propose(self, key: PRNGKeyArray, state: KoplykState, task: Task) -> Array | Batch:
        return self._composed(state, task).propose(key, state.chain, task)

    def update(
        self, state: KoplykState, batch: Batch, values: Float[Array, " b"], task: Task
    ) -> KoplykState:
        # This point may be the last random one, and the simplex then starts within this step.
        searching = state.chain.stage == 0
        accuracy = jnp.where(searching, self._accuracy(state.drawn + 1, state.box), state.accuracy)
        state = state._replace(accuracy=accuracy)
        both = self._composed(state, task).update(state.chain, batch, values, task)
        return state._replace(chain=both, drawn=both.stages[0].method.inner.evaluations)

    def estimate(self, state: KoplykState, task: Task) -> tuple[Array, Array]:
        return self._composed(state, task).estimate(state.chain, task)

    def converged(self, state: KoplykState, task: Task) -> Bool[Array, ""] | bool:
        return self._composed(state, task).converged(state.chain, task)

    def collapsed(self, state: KoplykState, task: Task) -> Bool[Array, ""] | bool:
        return self._composed(state, task).collapsed(state.chain, task)

    def inform(
        self, state: KoplykState, points: Float[Array, "n d"], values: Array, task: Task
    ) -> KoplykState:
        both = self._composed(state, task).inform(state.chain, points, values, task)
        return state._replace(chain=both)

    @property
    def built_from(self) -> tuple[Algorithm, ...]:
        """The method of each inner run, whose revisions count as this one's."""
        # Only the form of their states matters here, and not the sizes that a run works out.
        return self._stages(None, 1.0, 1.0 if self._fenced else None)

    @property
    def _fenced(self) -> bool:
        return self.accuracy is not None if self.fence is None else self.fence

    def _accuracy(self, points: Int[Array, ""], box: Box) -> Float[Array, ""]:
        """The distance within which one of so many points falls, with the stated confidence."""
        share = -jnp.expm1(jnp.log1p(-self.confidence) / points.astype(box.dim.dtype))
        radius = box.radius * share ** (1 / box.dim)
        return radius if self.accuracy is None else jnp.maximum(radius, self.accuracy)

    def _composed(self, state: KoplykState, task: Task) -> Algorithm:
        """The chain of the two stages, sized for the accuracy so far."""
        _, needed, _, accuracy, box = state
        stated, fenced = self.accuracy is not None, self._fenced
        edge = accuracy / 2 if self.edge is None else self.edge
        if self.edge is None and not (stated or fenced):
            # The user gave no length in the units of x, so the simplex takes the box's proportions.
            edge = jnp.minimum(edge * box.shape, task.scale)
        stages = self._stages(needed, edge, accuracy if fenced else None)
        share = _LARGEST_SHARE if stated else _DEFAULT_SHARE
        return cast_floats(chain(*stages, shares=(share, 1 - share)), task.dtype)

    def _stages(self, points: Any, edge: Any, fence: Any) -> tuple[Algorithm, ...]:
        simplex = NelderMead(
            edge=edge, tolerance=self.tolerance, remeasure=self.remeasure, fence=fence
        )
        return tuple(
            replicate(
                stage,
                error=None if self.tolerance is None else self.tolerance / 2,
                confidence=self.confidence,
                min_runs=self.min_runs,
                max_runs=self.max_runs,
            )
            for stage in (RandomSearch(points=points), simplex)
        )
