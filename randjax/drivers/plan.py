"""The checked settings of one run, and the rules that every driver follows."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from randjax import registry, sampling
from randjax.cache.memory import begin_plain_call
from randjax.checks.fields import is_traced, whole_number
from randjax.checks.forks import check_not_forked
from randjax.checks.keys import as_threefry, neighbour, neighbour_words, read_key
from randjax.checks.sizes import check_size
from randjax.compiler.devices import on_cpu
from randjax.core import evaluation, screening, transitions
from randjax.core.algorithm import Algorithm, check_budget, check_fit
from randjax.core.constraints.feasible_set import FeasibleSet
from randjax.core.constraints.repair import Repairer
from randjax.core.constraints.start import constrain
from randjax.core.known import padded, read_known
from randjax.core.state import State
from randjax.core.task import Task, read_budget, read_task
from randjax.core.trees import floats_as_leaves
from randjax.variables.layout import Layout

# A run's random streams, as lanes of its key. Each row of a batch draws its noise from a lane of
# its own, counted from `_NOISE`, so that one comes last.
_START, _SEARCH, _CONFIRM, _NOISE = range(4)
# Far above any index of a `split`, so that a run shares no key with the user's own code.
_RUN = 0xFFFF_FFFE
# A method's step compiles and runs for a whole batch, however few of its rows the budget allows.
_MOST_WORKERS = 1024


class Arguments(NamedTuple):
    """The arguments of `minimize` that shape a run, as the user gave them."""

    x0: PyTree
    key: PRNGKeyArray
    budget: int
    method: str | Algorithm
    bounds: Any = None
    scale: PyTree = None
    target: float | None = None
    confirm: int | None = None
    history: int = 0
    known: Any = None
    constraints: Any = None


class Plan(eqx.Module):
    """A run of `minimize`, less its objective. Values are in the minimised sign.

    Attributes:
        key: The root of the run's streams, derived from the user's key.
        x0: The user's start. `task.x0` is the best known point, if there is one.
        known: Earlier evaluations, as flat points and their values, padded with NaN.
        budget: All the evaluations. `task.budget` is the search's share, the rest confirm.
        marks: The counts at which to keep history.
        valid: Whether the arguments were valid. Only traced ones can be wrong without raising.
        sign: 1 to minimise, or -1 to maximise.
        default_confirm: The user gave no `confirm`.
        caches_values: The state keeps values, because the objective is exact and points will recur.
        legacy: It replays a journal that was written before the answer had challengers.
        feasible: Under `constraints`, whether a start was found. If not, nothing is evaluated.
    """

    algorithm: Algorithm
    task: Task
    layout: Layout
    key: PRNGKeyArray
    x0: Float[Array, " d"]
    known: tuple[Float[Array, "n d"], Float[Array, " n"]] | None
    budget: Int[Array, ""]
    target: Float[Array, ""] | None
    marks: Int[Array, " n"] | None
    valid: Bool[Array, ""]
    sign: int = eqx.field(static=True)
    default_confirm: bool = eqx.field(static=True)
    caches_values: bool = eqx.field(default=False, static=True)
    legacy: bool = eqx.field(default=False, static=True)
    constraints: FeasibleSet | None = None
    feasible: Bool[Array, ""] | None = None

    @property
    def confirm(self) -> Int[Array, ""]:
        """The evaluations that are set aside for the confirmation."""
        count = self.budget - self.task.budget
        return count if self.feasible is None else count * self.feasible.astype(np.int32)

    @property
    def selects(self) -> bool:
        """Whether the lowest point and the start may challenge a noisy run's answer."""
        return self.default_confirm and not (self.legacy or self.algorithm.traits.constrained)

    def repairer(self) -> Repairer | None:
        """What moves points into the constraints, if there are any."""
        constraints = self.constraints
        return None if constraints is None else Repairer(constraints, self.layout, self.task)

    def for_programs(self) -> "Plan":
        """This plan less what the stepwise loop deals with in Python."""
        return dataclasses.replace(self, known=None, constraints=None, legacy=False)

    def search_key(self, step: Int[Array, ""]) -> PRNGKeyArray:
        return neighbour(self.key, lane=_SEARCH, step=step)

    def noise_key(self, step: Int[Array, ""] | int) -> PRNGKeyArray:
        return neighbour(self.key, lane=_NOISE, step=step)

    def host_seed(self) -> list[int]:
        """The entropy for a host run's NumPy generators."""
        with on_cpu():
            return evaluation.host_seed(self.noise_key(0))

    def confirm_key(self, step: Int[Array, ""]) -> PRNGKeyArray:
        return neighbour(self.key, lane=_CONFIRM, step=step)

    def confirm_words(self, steps: Int[np.ndarray, " n"]) -> np.ndarray:
        """The words of these steps' `confirm_key`, with nothing to compile."""
        return neighbour_words(jax.random.key_data(as_threefry(self.key)), _CONFIRM, steps[:, None])

    def begin(self) -> State:
        """The state before the first evaluation."""
        key = neighbour(self.key, lane=_START)
        streams = neighbour(self.key, lane=_START, step=1)  # The root of the shared streams.
        algorithm, task = self.algorithm, self.task
        state = transitions.begin_run(algorithm, key, streams, task, self.layout, task.budget)
        state = screening.equip(state, self.constraints, caches=self.caches_values)
        return state if self.known is None else transitions.inform(algorithm, state, *self.known)

    def reached(self, state: State) -> Bool[Array, ""] | bool:
        """Whether an observed value has reached the target."""
        if self.target is None:
            return False
        return (state.best_value <= self.target) & (state.best_value < np.inf)

    def finished(self, state: State) -> Bool[Array, ""]:
        """Whether the search is over."""
        ended = transitions.done(self.algorithm, state) | self.reached(state)
        return ended if self.feasible is None else ended | ~self.feasible

    def entry(self, state: State) -> tuple[Float[Array, " d"], Array, Array]:
        """One entry of the history: the answer, its estimated value and the lowest value."""
        return *transitions.answer(self.algorithm, state), state.best_value

    def knowing(self, points: Float[ArrayLike, "n d"], values: Float[ArrayLike, " n"]) -> "Plan":
        """This plan with earlier evaluations, and the best of them as its start."""
        points, values = known = padded(points, values, self.task.dtype)
        xp: Any = jnp if is_traced(known, self.task) else np
        lower, upper = self.task.bounds or (-np.inf, np.inf)
        inside = xp.isfinite(points) & (points >= xp.atleast_2d(lower))
        usable = xp.isfinite(values) & xp.all(inside & (points <= xp.atleast_2d(upper)), axis=1)
        best = points[xp.argmin(xp.where(usable, values, np.inf))]
        start = xp.where(usable.any(), best, self.task.x0)
        return dataclasses.replace(self, task=self.task.replace(x0=start), known=known)

    def for_workers(self, count: int) -> "Plan":
        """This plan with the variant of its method that keeps `count` workers busy, up to 1,024."""
        if count == 1:
            return self
        algorithm = self.algorithm.for_workers(min(count, _MOST_WORKERS))
        check_fit(algorithm, self.task.dim, int(self.task.budget))
        return dataclasses.replace(self, algorithm=floats_as_leaves(algorithm))

    def with_budget(self, budget: int) -> "Plan":
        """The plan of a `BlackBox` or a `Study` as it was under an earlier budget."""
        reserved = int(self.budget - self.task.budget)
        if self.default_confirm:
            reserved = _reserve(self.algorithm, self.task.dim, budget, deterministic=False)
        counts: Any = np.array([budget, budget - reserved], np.int32)
        return dataclasses.replace(self, budget=counts[0], task=self.task.replace(budget=counts[1]))

    def after(self, spent: int) -> "Plan":
        """This plan for a new search, with draws of its own, after `spent` evaluations."""
        least = self.algorithm.required_evaluations(self.task.dim)
        left: Any = np.int32(max(int(self.task.budget) - spent, least))
        with on_cpu():
            key = sampling.fold_in(self.key, spent)
        return dataclasses.replace(self, key=key, task=self.task.replace(budget=left))


def make_plan(
    given: Arguments, *, sign: int, deterministic: bool, seeded: bool, on_host: bool = False
) -> Plan:
    """Check the arguments of `minimize`.

    Args:
        seeded: The objective takes its random numbers from the run.
        on_host: The constraints are ordinary Python.
    """
    check_not_forked()
    begin_plain_call()
    algorithm = registry.read_method(given.method)
    budget = read_budget(given.budget)
    history = whole_number("history", given.history, at_least=0)
    task, layout, valid = read_task(given.x0, given.bounds, given.scale, budget)
    check_fit(algorithm, task.dim, None)
    if given.confirm is None:
        reserved = _reserve(algorithm, task.dim, budget, deterministic)
    else:
        reserved = whole_number("confirm", given.confirm, at_least=0)
        if reserved >= budget:
            raise ValueError(f"confirm ({reserved}) is part of budget ({budget}), so must be less.")
    check_budget(algorithm, task.dim, budget - reserved)
    counts: Any = np.array([budget, budget - reserved], np.int32)
    plan = Plan(
        algorithm=floats_as_leaves(algorithm),
        task=task.replace(budget=counts[1], seeded=np.asarray(seeded)),
        layout=layout,
        key=sampling.fold_in(read_key(given.key), _RUN),
        x0=task.x0,
        known=None,
        budget=counts[0],
        target=_read_target(given.target, sign, task.dtype),
        marks=_history_marks(budget, history, task),
        valid=valid,
        sign=sign,
        default_confirm=given.confirm is None,
        caches_values=deterministic and layout.is_discrete,
    )
    known = read_known(given.known, layout, task)
    task, constraints, feasible = constrain(given.constraints, plan.task, layout, on_host=on_host)
    if constraints is not None:
        plan = dataclasses.replace(plan, task=task, constraints=constraints, feasible=feasible)
    if known is None:
        return plan
    points, values = known
    if constraints is not None:
        plan, points = _keep_feasible(plan, points, values)
    return plan.knowing(points, sign * values)


def _keep_feasible(plan: Plan, points: Any, values: Any) -> tuple[Plan, Any]:
    """Replace the infeasible known points with NaN. A feasible one can serve as the start."""
    assert plan.constraints is not None
    holds = Repairer(plan.constraints, plan.layout, plan.task).holds(points)
    xp: Any = jnp if is_traced(holds, plan.feasible, values) else np
    if xp is np and not np.all(holds):
        warnings.warn(
            f"{np.sum(~holds)} of the {len(holds)} known points are infeasible, and are not used.",
            stacklevel=2,
        )
    feasible = xp.asarray(plan.feasible | xp.any(holds & xp.isfinite(values)))
    return dataclasses.replace(plan, feasible=feasible), xp.where(holds[:, None], points, np.nan)


def _history_marks(budget: int, history: int, task: Task) -> Any:
    count = min(history, budget)
    # An entry is a point and two values. It is held twice, and its mark is a Python int.
    size = 2 * (task.dim + 2) * task.dtype.itemsize + 40
    check_size(f"A history of {count:,} entries", count, size, "Lower history.")
    return log_spaced(budget, count) if count else None


def log_spaced(budget: int, count: int) -> Any:
    """`count` distinct whole numbers from 1 to `budget`, as nearly log-spaced as they can be."""
    marks = [1] if min(count, budget) > 1 else []
    for left in range(min(count, budget) - 1, 1, -1):
        spaced = round(marks[-1] * (budget / marks[-1]) ** (1 / left))
        marks.append(max(spaced, marks[-1] + 1))
    return np.array([*marks, budget], np.int32)


def _reserve(algorithm: Algorithm, dim: int, budget: int, deterministic: bool) -> int:
    """The default `confirm`: 2% of the budget, from 4 to 200, and at most a quarter of it."""
    wanted = 1 if deterministic else min(max(budget // 50, 4), 200, max(budget // 4, 1))
    return min(wanted, max(budget - algorithm.required_evaluations(dim), 0))


def _read_target(target: Any, sign: int, dtype: np.dtype[Any]) -> Any:
    if target is None:
        return None
    if not eqx.is_array_like(target) or np.ndim(target):
        raise ValueError(f"target must be one number, got {target!r}.")
    if is_traced(target):
        return sign * jnp.asarray(target, dtype)
    if np.isnan(target):
        raise ValueError("target must be a number or None, got NaN.")
    return np.asarray(sign * np.asarray(target, float), dtype)
