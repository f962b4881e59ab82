"""What every kind of variable tells the core."""

import abc
import copy
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from randjax.checks.fields import is_traced


class Axes(NamedTuple):
    """A variable's coordinates, each part a number or shaped like the variable.

    Attributes:
        least_step: The default `scale` is no smaller.
        period: `inf` unless the coordinate is periodic.
    """

    lower: Any
    upper: Any
    least_step: Any = 0.0
    period: Any = np.inf


class Marker(eqx.Module):
    """A variable with its start. It maps coordinates to values and back, in NumPy or in JAX.

    The arrays that its methods take have the variable's shape after any leading axes.
    """

    value: eqx.AbstractVar[Any]
    discrete: ClassVar[bool] = False
    unordered: ClassVar[bool] = False

    @abc.abstractmethod
    def cast(self, dtype: np.dtype[Any]) -> Self:
        """This variable for a run in that precision."""

    @abc.abstractmethod
    def within(self, name: str, lower: Any, upper: Any) -> Self:
        """This variable with `bounds=` on its open sides. Raises if they cut into its range."""

    @abc.abstractmethod
    def axes(self) -> Axes:
        """The range of its coordinates."""

    @abc.abstractmethod
    def decode(self, coordinates: Any) -> Any:
        """The values at these coordinates."""

    @abc.abstractmethod
    def encode(self, numbers: Any) -> Any:
        """The coordinates of these `numbers`."""

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """The arguments that make this marker again, as JSON values."""

    def numbers(self, values: Any) -> Any:
        """`values` as an array of numbers. Raises `ValueError` if they are of the wrong kind."""
        return as_numbers(f"A value of {type(self).__name__}", values)

    def agrees(self, values: Any, coordinates: np.ndarray) -> bool:
        """Whether these are the values at `coordinates`, up to another library's rounding."""
        expected = self.decode(coordinates)
        if self.discrete:
            return np.array_equal(values, expected)
        return np.allclose(
            values, expected, rtol=float(jnp.finfo(expected.dtype).eps) ** 0.5, atol=0
        )

    def separation(self, difference: Any) -> Any:
        """How far apart two values are, given the difference of their coordinates."""
        return difference

    def step(self, scale: Any) -> Any:
        """A step in the coordinates for the user's `scale`."""
        return scale

    def _with(self, **fields: Any) -> Self:
        changed = copy.copy(self)
        for name, value in fields.items():
            object.__setattr__(changed, name, value)
        return changed


def is_marker(node: Any) -> bool:
    """Whether `node` is a `Real`, an `Integer` or a `Choice`."""
    return isinstance(node, Marker)


def namespace(array: Any, *others: Any) -> Any:
    """NumPy for a NumPy array, unless anything is traced."""
    return np if isinstance(array, np.ndarray | np.generic) and not is_traced(others) else jnp


def as_numbers(name: str, value: Any) -> Any:
    """An array of real numbers. Known ones stay in NumPy, to be checked even inside `jit`."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise ValueError(f"{name} must be a real number or an array of them, got {value!r}.")
    return array


def read_side(name: str, side: Any, missing: float, value: Any) -> Any:
    """A limit of `value`, in its shape."""
    array = as_numbers(name, missing if side is None else side)
    try:
        return (jnp if is_traced(array) else np).broadcast_to(array, value.shape)
    except ValueError as error:
        raise ValueError(
            f"{name} has shape {array.shape}, but the start has shape {value.shape}. Give one "
            "number, or one for each entry."
        ) from error


def as_floats(array: Any, dtype: np.dtype[Any]) -> Any:
    """`array` in that precision, and in NumPy unless it is traced."""
    with np.errstate(over="ignore"):
        return (jnp if is_traced(array) else np).asarray(array, dtype)


def require(holds: Any, message: str, **shown: Any) -> None:
    """Raise unless a condition holds everywhere. A traced one is left to the run's status."""
    if not is_traced(holds) and not np.all(holds):
        i = int(np.argmin(holds))
        known = {name: array for name, array in shown.items() if not is_traced(array)}
        values = ", ".join(f"{name} = {np.ravel(array)[i]}" for name, array in known.items())
        raise ValueError(f"{message}; got {values}{f' at entry {i}' if np.ndim(holds) else ''}.")


def check_range(kind: str, value: Any, lower: Any, upper: Any) -> None:
    """Raise unless the range holds the start."""
    require(abs(value) < np.inf, f"{kind}: the start must be finite", value=value)
    require(lower <= upper, f"{kind}: the range is empty", lower=lower, upper=upper)
    inside = (lower <= value) & (value <= upper)
    message = f"{kind}: the start must lie within the range"
    require(inside, message, value=value, lower=lower, upper=upper)


def joined_range(name: str, own: tuple[Any, Any], given: tuple[Any, Any]) -> tuple[Any, Any]:
    """A marker's range, with the sides that it leaves open taken from `bounds=`."""
    xp: Any = jnp if is_traced(own, given) else np
    (low, high), (lower, upper) = own, (as_floats(side, own[0].dtype) for side in given)
    require(
        (xp.isinf(low) | (lower <= low)) & (xp.isinf(high) | (upper >= high)),
        f"bounds contradict the marker {name}. Give None for it in bounds, or change its range",
        **{"bounds' lower": lower, "upper": upper, "the marker's lower": low, "its upper": high},
    )
    return xp.maximum(low, lower), xp.minimum(high, upper)
