"""One concrete case of a problem: what a run starts from, and how its answer is scored."""

import contextlib
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from randjax import sampling
from randjax.checks.fields import whole_number
from randjax.objectives.black_box import BlackBox
from randjax.objectives.caller import Caller
from randjax.objectives.objective import as_scalar
from randjax.objectives.request import Request
from randjax.problems.noise import Noise
from randjax.problems.noisy import accepted, add_noise
from randjax.problems.points import as_point, flat_minimizer, has_markers
from randjax.variables.layout import Layout

_Function = Callable[..., Any] | BlackBox


class Instance(eqx.Module):
    """An objective with its start, its bounds and what is known of its optimum.

    It is a pytree. A compiled instance can be built, passed and scored under `jit` and `vmap`; a
    black-box instance is scored on the host, in float64. Use it in a `with` block to close it.

    Args:
        fn: The objective: a JAX function or a `BlackBox`. To carry arrays, make it an Equinox
            module or a `jax.tree_util.Partial`.
        x0, bounds, constraints, scale: As for `minimize`.
        minimum, minimizer: The optimum's value and position, or `None` if unknown.
        noise_free: Scores a point in place of `fn`: without noise, and without the evaluation
            being logged or counted. Ordinary Python if `fn` is a `BlackBox`.
        regret: The noise-free value minus `minimum`, if it can be had without that subtraction.
        close: Called, with no arguments, by `close`.
    """

    x0: PyTree
    bounds: Any
    scale: Any
    minimum: ArrayLike | None
    minimizer: PyTree | None
    # The functions are split, so that every leaf is an array and plain `jax.vmap` can return them.
    _arrays: list[Any]
    _others: tuple[Any, ...] = eqx.field(static=True)
    _structure: Any = eqx.field(static=True)

    def __init__(
        self,
        fn: _Function,
        x0: PyTree,
        *,
        bounds: Any = None,
        constraints: Any = None,
        scale: Any = None,
        minimum: ArrayLike | None = None,
        minimizer: PyTree | None = None,
        noise_free: _Function | None = None,
        regret: _Function | None = None,
        close: Callable[[], object] | None = None,
    ) -> None:
        check_functions(fn, noise_free=noise_free, regret=regret)
        self.x0 = as_point(x0)
        self.bounds = bounds
        self.scale = scale
        self.minimum = minimum
        self.minimizer = minimizer if has_markers(x0) else as_point(minimizer)
        functions = {"fn": fn, "noise_free": noise_free, "regret": regret, "close": close}
        functions["constraints"] = constraints
        leaves, self._structure = jax.tree.flatten(functions, lambda f: isinstance(f, BlackBox))
        self._arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self._others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    @property
    def black_box(self) -> bool:
        """Whether the objective runs on the host."""
        return isinstance(self._function("fn"), BlackBox)

    @property
    def constraints(self) -> Any:
        """What `minimize` takes as `constraints`, or `None`."""
        return self._function("constraints")

    @property
    def exact(self) -> bool:
        """Whether `value` is free of noise. If not, it is a mean, and needs a key."""
        return not _noise_keywords(self._scorer())

    def objective(self, noise: str | Noise | None = None) -> Any:
        """What `minimize` takes as `fn`, observed through `noise`, such as "gaussian:0.1"."""
        return add_noise(self._function("fn"), noise, minimum=self.minimum)

    def arguments(self, noise: str | Noise | None = None) -> dict[str, Any]:
        """`fn`, `x0`, `bounds`, `scale` and any `constraints`, for `minimize(**arguments, ...)`."""
        fn = self.objective(noise)
        given = {"fn": fn, "x0": self.x0, "bounds": self.bounds, "scale": self.scale}
        return given if self.constraints is None else given | {"constraints": self.constraints}

    def value(self, x: PyTree, *, key: PRNGKeyArray | None = None, repeats: int = 32) -> Any:
        """The noise-free value at `x`, or else the mean of `repeats` fresh evaluations."""
        return self._measure(self._scorer(), x, key, repeats)

    def regret(self, x: PyTree, *, key: PRNGKeyArray | None = None, repeats: int = 32) -> Any:
        """`value(x) − minimum`, or NaN if the minimum is unknown."""
        if (regret := self._function("regret")) is not None:
            return self._measure(regret, x, key, repeats)
        if self.minimum is None:
            return self._unknown(x)
        value = self.value(x, key=key, repeats=repeats)
        return value - self._xp.asarray(self.minimum, value.dtype)

    def distance(self, x: PyTree) -> Any:
        """The Euclidean distance from `x` to the minimizer, or NaN if that is unknown.

        A log variable counts by its logarithm, an angle the short way, and another choice as 1.
        """
        if self.minimizer is None:
            return self._unknown(x)
        layout, flat = self._flatten(x)
        xp, gaps = self._xp, flat - flat_minimizer(layout, self.minimizer)
        if layout.markers:
            pairs = ((layout.markers.get(slot.leaf), slot.of(gaps)) for slot in layout.slots)
            gaps = layout.join([gap if m is None else m.separation(gap) for m, gap in pairs])
        return xp.linalg.norm(gaps)

    def coordinates(self, x: PyTree) -> Any:
        """The flat vector that a method sees for `x`."""
        return self._flatten(x)[1]

    def close(self) -> None:
        """Release what the instance holds, such as a log file. Score before closing."""
        if (close := self._function("close")) is not None:
            close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def _xp(self) -> Any:
        return np if self.black_box else jnp

    def _function(self, name: str) -> Any:
        pairs = zip(self._arrays, self._others, strict=True)
        leaves = [other if array is None else array for array, other in pairs]
        return jax.tree.unflatten(self._structure, leaves)[name]

    def _scorer(self) -> _Function:
        noise_free = self._function("noise_free")
        return self._function("fn") if noise_free is None else noise_free

    def _flatten(self, x: PyTree) -> tuple[Layout, Any]:
        with jax.enable_x64(True) if self.black_box else contextlib.nullcontext():
            if not has_markers(self.x0):
                return Layout.of(x)
            layout, start = Layout.of(self.x0)
            return layout, start if has_markers(x) else layout.flatten(x)

    def _unknown(self, x: PyTree) -> Any:
        return self._xp.full((), np.nan, self._flatten(x)[0].dtype)[()]

    def _measure(self, fn: Any, x: PyTree, key: PRNGKeyArray | None, repeats: int) -> Any:
        keywords = _noise_keywords(fn)
        repeats = whole_number("repeats", repeats, at_least=1)
        if key is None and {"key", "rng"} & set(keywords):
            raise ValueError(
                "This problem is noisy, so scoring a point needs key=. Or give the Problem a "
                "noise_free function."
            )
        layout, flat = self._flatten(x)
        if self.black_box:
            box = fn if isinstance(fn, BlackBox) else BlackBox(fn)
            return _mean_on_host(box, layout, flat, key, repeats if keywords else 1)
        x = layout.unflatten(jnp.asarray(flat))
        if not keywords:
            return as_scalar(fn(x))
        inputs = {"evaluation": jnp.arange(1, repeats + 1)}
        if key is not None:
            inputs["key"] = sampling.split(key, repeats)
        # One at a time: under `vmap` over seeds, memory then does not grow with `repeats`.
        values = jax.lax.map(lambda row: as_scalar(fn(x, **accepted(fn, 1, **row))), inputs)
        return jnp.mean(values)


def check_functions(fn: Any, **scorers: Any) -> None:
    """Raise unless `fn` and the functions that score it can be called in the same place."""
    for name, function in {"fn": fn, **scorers}.items():
        if isinstance(function, BlackBox):
            if not isinstance(fn, BlackBox):
                raise TypeError(f"{name} is a BlackBox but fn is not; wrap fn in BlackBox too.")
        elif not callable(function) and (function is not None or name == "fn"):
            raise TypeError(f"{name} must be a function or a BlackBox, got {function!r}.")


def _noise_keywords(fn: Any) -> tuple[str, ...]:
    plain = fn.fn if isinstance(fn, BlackBox) else fn
    return tuple(accepted(plain, 1, key=None, rng=None, evaluation=None))


def _mean_on_host(
    box: BlackBox, layout: Layout, flat: Any, key: PRNGKeyArray | None, count: int
) -> np.float64:
    seed = [] if key is None else jax.random.key_data(key).tolist()
    indices = range(1, count + 1)
    request = Request(np.tile(flat, (count, 1)), indices, indices)
    return np.float64(np.mean(Caller(box, (), layout, seed).values(request)))
