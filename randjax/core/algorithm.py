"""The base class of every method: the ask/tell interface, built on the method's hooks."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from randjax.cache.memory import begin_plain_call
from randjax.checks.fields import check_fields, is_traced
from randjax.checks.forks import check_not_forked
from randjax.checks.keys import as_threefry, read_key
from randjax.checks.sizes import check_batch
from randjax.core import transitions
from randjax.core.constraints.start import constrain
from randjax.core.evaluation import evaluate, evaluate_on_host, noise_key, stream_key
from randjax.core.hooks import Hooks
from randjax.core.state import Batch, Info, State
from randjax.core.task import MAX_BUDGET, Task, read_budget, read_task
from randjax.objectives.black_box import BlackBox
from randjax.objectives.objective import Objective, describe
from randjax.objectives.values import real_array
from randjax.variables.layout import Layout
from randjax.variables.markers import Choice, Marker, is_marker

# The names that methods give to the option that sets how many points a batch has.
_BATCH_OPTIONS = ("batch_size", "max_batch_size", "population_size", "workers")


class Algorithm(Hooks):
    """A minimisation method: pure functions over a pytree state.

    Users call `init`, then `step` or `ask` and `tell`, then `recommend`. These take care of
    pytrees, bounds, non-finite values, counting and the best point seen.

    Authors write the hooks `start`, `propose`, `update` and `estimate`, on flat vectors, and
    declare hyperparameters with `randjax.number` and `randjax.option`. Inside a hook, float
    hyperparameters have the run's dtype.
    """

    def __check_init__(self) -> None:
        check_fields(self, _extremes)

    def __hash__(self) -> int:
        # `jax.jit(algorithm.step)` needs a hash, and arrays have none.
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    def init(
        self,
        key: PRNGKeyArray,
        x0: PyTree,
        bounds: Any = None,
        scale: PyTree = None,
        budget: int | None = None,
        *,
        constraints: Any = None,
    ) -> State:
        """Start a run. The arguments mean what they do in `randjax.minimize`.

        With a `budget`, `ask` masks the rows beyond it. Without one the run has no end, and
        schedules are fitted to 1,000 evaluations a dimension. `constraints` must be JAX functions
        here; if no feasible point is found, the run is `done` from the start.
        """
        check_not_forked()
        begin_plain_call()
        budget = None if budget is None else read_budget(budget)
        task, layout, _ = read_task(x0, bounds, scale, budget)
        check_fit(self, task.dim, budget)
        limit: Any = np.asarray(budget or MAX_BUDGET, np.int32)
        task, feasible_set, feasible = constrain(constraints, task, layout, on_host=False)
        limit = limit if feasible is None else jnp.where(feasible, limit, 0)
        key = as_threefry(read_key(key))
        state = transitions.begin_run(self, key, stream_key(key), task, layout, limit)
        state = dataclasses.replace(state, _constraints=feasible_set)
        return transitions.with_origin(state, self)

    def init_flat(
        self, key: PRNGKeyArray, task: Task, *, limit: Int[ArrayLike, ""] = MAX_BUDGET
    ) -> State:
        """Start a run on a `Task`, as a wrapper does for its inner method.

        The run's points are flat vectors, and it is `done` after `limit` evaluations.
        """
        task, layout = task.replace(phases=None), Layout.of_vector(task.x0)
        return transitions.begin(self, key, task, layout, jnp.asarray(limit, jnp.int32))

    def ask(self, key: PRNGKeyArray, state: State) -> tuple[Batch, State]:
        """Return the points to evaluate next. Only the rows in `batch.mask` need a value."""
        batch, layout = transitions.ask(self, as_threefry(read_key(key)), state), state._layout
        if layout.object_choices:
            if is_traced(batch):
                layout.check_traceable()
            batch = dataclasses.replace(batch, x=layout.resolved(batch.x))
        return batch, state

    def tell(
        self, state: State, batch: Batch, values: Float[ArrayLike, " b"]
    ) -> tuple[State, Info]:
        """Advance the run with one value for each row of `batch`."""
        _check_asked(state, batch)
        in_jax = is_traced(values) or isinstance(values, jax.Array)
        array: Any = jnp.asarray(values) if in_jax else real_array(values)
        size = batch.mask.shape[0]
        if array is None or array.shape not in ((size,), (size, 1)) or array.dtype.kind == "c":
            raise ValueError(
                f"values must be real numbers of shape ({size},), one for each row of the batch, "
                f"masked rows too; got {describe(values if array is None else array)}."
            )
        if batch._flat is not None:  # Its `x` may hold objects, which no program can take.
            batch = dataclasses.replace(batch, x=None)
        return transitions.tell(self, state, batch, array.reshape(size))

    def inform_flat(
        self, state: State, points: Float[Array, "n d"], values: Float[Array, " n"]
    ) -> State:
        """Pass on evaluations that were not asked for, as a wrapper does to its inner run."""
        return transitions.inform(self, state, points, values)

    def step(
        self,
        key: PRNGKeyArray,
        state: State,
        fn: Callable[..., ArrayLike] | BlackBox,
        *,
        args: tuple[Any, ...] = (),
    ) -> tuple[State, Info]:
        """Ask, evaluate `fn(x, *args)` at each point, and tell."""
        key = as_threefry(read_key(key))
        batch, state = self.ask(key, state)
        if not isinstance(fn, BlackBox):
            state._layout.check_traceable()
            values = evaluate(Objective(fn, args), noise_key(key), state, batch)
            return self.tell(state, batch, values)
        if is_traced(batch):
            raise TypeError("A BlackBox runs as ordinary Python, so not under jit or vmap.")
        return self.tell(state, batch, evaluate_on_host(fn, args, noise_key(key), state, batch))

    def recommend(self, state: State) -> PyTree:
        """Return the method's current answer, in `x0`'s structure."""
        layout = state._layout
        return layout.labelled(layout.unflatten(self.recommend_flat(state)[0]))

    def recommend_flat(self, state: State) -> tuple[Float[Array, " d"], Float[Array, ""]]:
        """Return the answer as a flat vector, with the method's estimate of its value."""
        return transitions.answer(self, state)

    def done(self, state: State) -> Bool[Array, ""]:
        """Whether the budget is spent or the method has converged."""
        return transitions.done(self, state)


def _extremes(value: Any) -> list[Any]:
    """A hyperparameter's value or, in a method that serves as `x0`, the extremes of its marker."""
    if not is_marker(value):
        return [value]
    if is_traced(value):
        return []
    if isinstance(value, Choice):
        return list(value.table if value.objects is None else value.objects.items)
    sides = value.lower, value.upper
    return [value.value, *(np.where(np.isfinite(side), side, value.value) for side in sides)]


def _check_asked(state: State, batch: Any) -> None:
    """A method's update is right only for the points that it proposed."""
    cure = "For evaluations of your own, use known= in randjax.minimize or randjax.Study."
    if not isinstance(batch, Batch) or batch.mask is None:
        raise TypeError(f"tell needs the Batch that ask returned, not other points. {cure}")
    layout, flat = state._layout, batch._asked if batch._flat is None else batch._flat
    if flat is None or is_traced(batch, layout):
        return
    try:
        leaves, asked = layout.treedef.flatten_up_to(batch.x), np.asarray(flat)
        same = all(
            _is_value_of(layout.markers.get(slot.leaf), leaves[slot.leaf], slot.of(asked))
            for slot in layout.slots
        )
    except (TypeError, ValueError):
        same = False
    if not same:
        raise ValueError(f"batch.x is not what ask returned, so the method cannot use it. {cure}")


def _is_value_of(marker: Marker | None, leaf: Any, coordinates: np.ndarray) -> bool:
    if marker is None:
        return np.array_equal(np.reshape(leaf, coordinates.shape), coordinates)
    return marker.agrees(leaf, coordinates)


def check_fit(algorithm: Algorithm, dim: int, budget: int | None) -> None:
    """Raise if `algorithm` cannot run in `dim` dimensions within `budget`."""
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        if is_marker(value):
            raise ValueError(
                f"{type(algorithm).__name__}: {field.name} is a marker, so this method can be "
                "searched as x0, but cannot run. Give it a number."
            )
        if field.name in _BATCH_OPTIONS and isinstance(value, int):
            check_batch(type(algorithm).__name__, field.name, value, dim)
        shape = getattr(value, "shape", ())
        if field.metadata.get("per_coordinate") and shape not in ((), (dim,)):
            raise ValueError(
                f"{type(algorithm).__name__}: {field.name} has shape {shape}, but x0 has {dim} "
                "coordinates. Give one number, or one for each coordinate."
            )
    algorithm.check(dim)
    if budget is not None:
        check_budget(algorithm, dim, budget)


def check_budget(algorithm: Algorithm, dim: int, budget: int) -> None:
    """Raise if the plan of `algorithm` costs more than `budget`."""
    if budget < (required := algorithm.required_evaluations(dim)):
        raise ValueError(
            f"budget is too small: the plan of {type(algorithm).__name__} costs {required} "
            f"evaluations, and the search has {budget}. Raise the budget or relax the plan."
        )
