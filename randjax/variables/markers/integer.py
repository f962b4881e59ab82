"""A variable that takes whole numbers."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from randjax.variables.markers.marker import (
    Axes,
    Marker,
    as_floats,
    as_numbers,
    check_range,
    joined_range,
    namespace,
    read_side,
    require,
)


class Integer(Marker):
    """A whole number in `x0`, or an array of them. Neighbouring values are taken to be alike.

    Args:
        value: The start.
        lower, upper: The range, ends included. `None` leaves a side open.

    Example:
        >>> x0 = {"servers": randjax.Integer(3, lower=1, upper=20)}
    """

    value: Any
    lower: Any
    upper: Any

    discrete: ClassVar[bool] = True

    def __init__(
        self, value: ArrayLike, *, lower: ArrayLike | None = None, upper: ArrayLike | None = None
    ) -> None:
        self.value = start = as_numbers("Integer: the start", value)
        self.lower = read_side("Integer: lower", lower, -np.inf, start)
        self.upper = read_side("Integer: upper", upper, np.inf, start)
        for name, array in {"value": start, "lower": self.lower, "upper": self.upper}.items():
            require(array == array.round(), f"Integer: {name} must be whole", **{name: array})
        check_range("Integer", start, self.lower, self.upper)

    def cast(self, dtype: np.dtype[Any]) -> Self:
        largest = _largest(dtype)
        arrays = {
            name: as_floats(getattr(self, name), dtype) for name in ("value", "lower", "upper")
        }
        for name, array in arrays.items():
            require(
                (abs(array) <= largest) | (abs(array) == np.inf),
                f"Integer: a run in {dtype.name} reaches ±{largest:,.0f}. Narrow the range, use "
                "float64, or make it a Real",
                **{name: getattr(self, name)},
            )
        return self._with(**arrays)

    def within(self, name: str, lower: Any, upper: Any) -> Self:
        low, high = joined_range(name, (self.lower, self.upper), (lower, upper))
        check_range(f"{name} and bounds", self.value, low, high)
        return self._with(lower=namespace(low).ceil(low), upper=namespace(high).floor(high))

    def axes(self) -> Axes:
        return whole_axes(self.lower, self.upper, least_step=1.0)

    def decode(self, coordinates: Any) -> Any:
        xp, largest = namespace(coordinates, self), _largest(self.value.dtype)
        sides = (xp.broadcast_to(side, coordinates.shape) for side in (self.lower, self.upper))
        whole = xp.clip(xp.clip(xp.round(coordinates), *sides), -largest, largest)
        is_wide = self.value.dtype == np.float64
        return whole.astype(
            np.int64 if is_wide and (xp is np or jax.enable_x64.value) else np.int32
        )

    def encode(self, numbers: Any) -> Any:
        require(~(abs(numbers - numbers.round()) > 0), "An Integer must be whole", value=numbers)
        return numbers

    def settings(self) -> dict[str, Any]:
        names = "value", "lower", "upper"
        return {name: np.asarray(getattr(self, name), float).tolist() for name in names}


def whole_axes(lower: Any, upper: Any, least_step: float) -> Axes:
    """Each whole number owns the coordinates that round to it, so the ends get a full share."""
    margin = namespace(lower, upper).where(lower < upper, 0.5, 0.0).astype(lower.dtype)
    return Axes(lower - margin, upper + margin, least_step)


def _largest(dtype: np.dtype[Any]) -> float:
    """Beyond it, the floats have no point between two whole numbers."""
    return 2.0 ** jnp.finfo(dtype).nmant - 1
