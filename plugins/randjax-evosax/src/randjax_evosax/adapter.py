"""An evosax strategy behind randjax's hooks."""

import contextlib
import dataclasses
import inspect
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from evosax.core import fitness_shaping
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

import randjax
from randjax_evosax.recipes import Recipe

SHAPINGS = {
    name: getattr(fitness_shaping, f"{name}_fitness_shaping_fn")
    for name in ("centered_rank", "identity", "standardize")
}
OPTIMIZERS = {"adam": optax.adam, "sgd": optax.sgd}

_MAX_DENSE_DIM = 10_000
# Default schedules fall by this many e-folds for each evaluation per dimension, up to a limit.
_DECAY_RATE = 0.02
_DECAY_LIMIT = 7.0
_MARGIN = 0.1


class StrategyState(NamedTuple):
    inner: Any  # evosax's own state, in units of `scale` about `x0`
    started: Bool[Array, ""]
    unit: Float[Array, ""]  # divides the values; 0 until one is finite
    value: Float[Array, ""]  # the mean over the last generation


class Strategy(randjax.Algorithm):
    """The base of the classes in `randjax_evosax.strategies`, which add each one's options."""

    population_size: int | None = randjax.option(None, at_least=2)
    elite_ratio: float | None = randjax.option(None)

    wrapped: ClassVar[Any]
    recipe: ClassVar[Recipe]

    def __check_init__(self) -> None:
        ratio = self.elite_ratio
        if ratio is not None and not (isinstance(ratio, int | float) and 0 < ratio <= 1):
            raise ValueError(
                f"{type(self).__name__}: elite_ratio must be in (0, 1], got {ratio!r}."
            )
        for name in self.recipe.unread:
            if getattr(self, name, None) is not None:
                warnings.warn(
                    f"{type(self).__name__}: evosax never reads {name}, so it changes nothing.",
                    stacklevel=2,
                )

    def check(self, dim: int) -> None:
        name = type(self).__name__
        if self.recipe.dense and dim > _MAX_DENSE_DIM:
            raise ValueError(
                f"{name} holds a {dim:,} × {dim:,} matrix. Above {_MAX_DENSE_DIM:,} dimensions, "
                "use 'evosax/sep_cma_es' or 'evosax/snes'."
            )
        if dim < self.recipe.least_dim:
            raise ValueError(
                f"{name} needs at least {self.recipe.least_dim} dimensions, and x0 has {dim}. "
                "Use 'evosax/cma_es'."
            )

        def construct(x: Array) -> None:
            with self._evosax(randjax.Task(x, x, jnp.ones((), jnp.int32), None)):
                pass

        try:
            jax.eval_shape(construct, jax.ShapeDtypeStruct((dim,), jnp.float32))
        except AssertionError as error:  # That is how evosax refuses an option.
            size = self._size(dim)
            raise ValueError(f"{name}, with population_size={size}, dim={dim}: {error}") from error

    def start(self, key: PRNGKeyArray, task: randjax.Task) -> StrategyState:
        with self._evosax(task) as call:
            if self.recipe.family == "population":
                # A placeholder of the right form, until the first points have values.
                size = self._size(task.dim)
                inner = call("init", key, jnp.zeros((size, task.dim)), jnp.zeros(size))
            else:
                inner = call("init", key, _first_mean(task))
        no_value = jnp.full((), jnp.inf, task.dtype)
        return StrategyState(_cast(inner, task.dtype), jnp.array(False), jnp.array(0.0), no_value)

    def propose(self, key: PRNGKeyArray, state: StrategyState, task: randjax.Task) -> randjax.Batch:
        ask_key, tell_key = randjax.sampling.split(key, 2)
        with self._evosax(task) as call:
            points, inner = _cast(call("ask", ask_key, state.inner), task.dtype)
        if self.recipe.family == "population":
            first = randjax.sampling.normal(ask_key, points.shape, task.dtype).at[0].set(0)
            points = jnp.where(state.started, points, first)
        return randjax.Batch(self._place(points, task), memo=(points, inner, tell_key))

    def update(
        self,
        state: StrategyState,
        batch: randjax.Batch,
        values: Float[Array, " b"],
        task: randjax.Task,
    ) -> StrategyState:
        points, asked, key = batch.memo
        finite = jnp.isfinite(values)
        unit = jnp.where(state.unit > 0, state.unit, _unit_of(values))
        fitness = values / jnp.where(unit > 0, unit, 1)
        if self.recipe.finite_values:
            fitness = _without_infinities(fitness)
        if self.recipe.family == "population":
            inside = batch.x == task.x0[None] + task.scale[None] * points
            points = jnp.where(inside, points, (batch.x - task.x0[None]) / task.scale[None])

        with self._evosax(task) as call:
            inner, _ = call("tell", key, points, fitness, asked)
            if self.recipe.family == "population":
                inner = _select(state.started, inner, call("init", key, points, fitness))
            inner = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), inner, state.inner)
        # A spread that has collapsed or overflowed gives 0/0. Such a generation is dropped.
        inner = _select(_is_sound(inner, state.inner), inner, state.inner)
        mean = jnp.sum(jnp.where(finite, values, 0) / jnp.sum(finite, dtype=task.dtype))
        return StrategyState(inner, jnp.array(True), unit, jnp.where(finite.any(), mean, jnp.inf))

    def estimate(self, state: StrategyState, task: randjax.Task) -> tuple[Array, Array]:
        if self.recipe.family == "population":
            return task.x0, jnp.array(jnp.inf)  # randjax then recommends the lowest point seen.
        mean = self._place(state.inner.mean[None], task)[0]
        if self.recipe.value_at_mean is not None:
            return mean, getattr(state.inner, self.recipe.value_at_mean) * state.unit
        return mean, state.value

    def _place(self, points: Float[Array, "b d"], task: randjax.Task) -> Float[Array, "b d"]:
        """From the strategy's coordinates to the problem's."""
        x = task.x0[None] + task.scale[None] * points
        if task.bounds is None:
            return x
        # Clipping would strand a mean on the plateau outside, or a population on the bound.
        return _mirror(x, task.lower[None], task.upper[None])

    def _size(self, dim: int) -> int:
        if self.population_size is not None:
            return self.population_size
        size = max(self.recipe.least_population, 2 * math.ceil(2 + 1.5 * math.log(dim)))
        if groups := getattr(self, "num_groups", None):
            return groups * math.ceil(size / groups) + 1
        return size

    def _schedule(self, first: Any, task: randjax.Task) -> Callable[[Int[Array, ""]], Array]:
        """A geometric fall from `first` over the budget, as a function of the generation."""
        budget = task.budget.astype(float)
        decay = getattr(self, "decay", None)
        if decay is None:
            decay = jnp.minimum(_DECAY_RATE * budget / task.dim, _DECAY_LIMIT)
        generations = budget / self._size(task.dim)
        return lambda count: first * jnp.exp(-decay * jnp.minimum(count / generations, 1))

    def _build(self, task: randjax.Task) -> tuple[Any, Any]:
        """The strategy and its default parameters."""
        own = _cast({f.name: getattr(self, f.name) for f in dataclasses.fields(self)}, float)
        accepted = inspect.signature(self.wrapped).parameters
        arguments = {name: own[name] for name in own.keys() & accepted if own[name] is not None}
        arguments["population_size"] = self._size(task.dim)
        if "std_schedule" in accepted:
            first = task.dim**-0.5 if own["std_init"] is None else own["std_init"]
            arguments["std_schedule"] = self._schedule(first, task)
        if self.recipe.family == "gradient":
            rate = self._schedule(own["learning_rate"], task)
            arguments["optimizer"] = OPTIMIZERS[own["optimizer"]](rate)
            arguments["fitness_shaping_fn"] = SHAPINGS[own["fitness_shaping"]]
        elif "optimizer" in accepted:
            arguments["optimizer"] = optax.sgd(own["learning_rate"])
        with (
            jax.ensure_compile_time_eval() if self.recipe.eager_setup else contextlib.nullcontext()
        ):
            strategy = self.wrapped(solution=jnp.zeros(task.dim), **arguments)
            if self.elite_ratio is not None:
                strategy.elite_ratio = self.elite_ratio
            return strategy, strategy.default_params

    @contextlib.contextmanager
    def _evosax(self, task: randjax.Task) -> Iterator[Callable[..., Any]]:
        """Give a function that calls the strategy's methods, in the JAX settings they expect."""
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            strategy, params = self._build(task)
            for field in dataclasses.fields(params):
                if (value := getattr(self, field.name, None)) is not None:
                    shape = jnp.shape(getattr(params, field.name))
                    params = params.replace(**{field.name: jnp.broadcast_to(value, shape)})

            def call(name: str, *args: Any) -> Any:
                # evosax jits with the strategy as a static argument, which would cache tracers.
                method = inspect.unwrap(getattr(self.wrapped, name))
                return method(strategy, *_cast((*args, params), float))

            yield call


def _cast(tree: Any, dtype: Any) -> Any:
    """evosax computes in JAX's default precision, which need not be the run's."""

    def cast(leaf: Any) -> Any:
        is_float = isinstance(leaf, float) or (
            hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
        )
        return jnp.asarray(leaf, dtype) if is_float else leaf

    return jax.tree.map(cast, tree)


def _select(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def _is_sound(new: Any, old: Any) -> Bool[Array, ""]:
    """Whether the search is still finite. evosax marks unused slots with NaN, which may stay."""
    pairs = zip(jax.tree.leaves(new), jax.tree.leaves(old), strict=True)
    verdicts = [jnp.all(~jnp.isnan(a) | jnp.isnan(b)) for a, b in pairs if a.dtype.kind == "f"]
    for name in ("mean", "std", "population"):
        verdicts.append(jnp.all(jnp.isfinite(getattr(new, name, 0.0))))
    return jnp.all(jnp.stack(verdicts))


def _range(values: Float[Array, " b"]) -> tuple[Array, Array]:
    finite = jnp.isfinite(values)
    return jnp.min(values), jnp.max(values, where=finite, initial=-jnp.inf)


def _unit_of(values: Float[Array, " b"]) -> Float[Array, ""]:
    """A power of two near the values' spread, so that dividing by it rounds nothing."""
    lowest, highest = _range(values)
    size = jnp.where(highest > lowest, highest - lowest, jnp.abs(highest))
    unit = jnp.ldexp(jnp.ones_like(size), jnp.frexp(size)[1] - 1)
    return jnp.where(jnp.isfinite(lowest), unit, 0)


def _without_infinities(values: Float[Array, " b"]) -> Float[Array, " b"]:
    lowest, highest = _range(values)
    worse = highest + jnp.where(highest > lowest, highest - lowest, 1)
    return jnp.where(jnp.isfinite(values), values, jnp.where(jnp.isfinite(worse), worse, 0))


def _first_mean(task: randjax.Task) -> Float[Array, " d"]:
    """`x0`, moved off any bound: there, mirrored pairs of points would show no slope."""
    lower, upper = (task.lower - task.x0) / task.scale, (task.upper - task.x0) / task.scale
    margin = jnp.minimum(_MARGIN, (upper - lower) / 4)
    return jnp.clip(jnp.zeros_like(lower), lower + margin, upper - margin)


def _mirror(x: Array, lower: Array, upper: Array) -> Array:
    """Reflect points at the bounds, as often as it takes to bring them inside."""
    width = upper - lower
    beyond = jnp.maximum(lower - x, x - upper)
    closed = jnp.isfinite(width) & (width > 0)
    depth = jnp.where(closed, width - jnp.abs(beyond % (2 * width) - width), beyond)
    depth = jnp.where(beyond < width, beyond, depth)  # exact for a single reflection
    return jnp.where(x < lower, lower + depth, jnp.where(x > upper, upper - depth, x))
