"""A real variable with a range, a logarithmic scale or a period."""

from typing import Any, Self

import equinox as eqx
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


class Real(Marker):
    """A real variable in `x0`, or an array of them.

    Args:
        value: The start.
        lower, upper: The range, ends included. `None` leaves a side open.
        log: Search the logarithm, for a positive quantity whose order of magnitude is unknown.
        period: The variable is an angle or the like. The search passes freely from one end to
            the other, and values lie from `lower`, by default 0, to below `lower + period`.

    Example:
        >>> x0 = {
        ...     "rate": randjax.Real(1e-3, lower=1e-6, upper=1, log=True),
        ...     "phase": randjax.Real(jnp.zeros(4), period=2 * jnp.pi),
        ... }
    """

    value: Any
    lower: Any
    upper: Any
    period: Any
    log: bool = eqx.field(static=True)

    def __init__(
        self,
        value: ArrayLike,
        *,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        log: bool = False,
        period: ArrayLike | None = None,
    ) -> None:
        if not isinstance(log, bool | np.bool_):
            raise ValueError(f"Real: log must be True or False, got {log!r}.")
        start = as_numbers("Real: the start", value)
        low = read_side("Real: lower", lower, -np.inf if period is None else 0.0, start)
        high = read_side("Real: upper", upper, np.inf, start)
        length = None
        if period is not None:
            if log or upper is not None:
                raise ValueError(
                    "Real: a period sets the range, from lower to lower + period, so leave out "
                    "upper and log."
                )
            length = read_side("Real: period", period, np.inf, start)
            holds = (length > 0) & (length < np.inf) & (abs(low) < np.inf)
            require(
                holds, "Real: period must be positive and lower finite", period=length, lower=low
            )
            high = low + length
        if log:
            message = "Real: with log=True the start and the range must stay above zero"
            require((start > 0) & ((low > 0) | (low == -np.inf)), message, value=start, lower=low)
        # The start may have been rounded to single precision, and the limits not.
        is_float = jnp.issubdtype(start.dtype, jnp.floating)
        sides = (as_floats(side, start.dtype) if is_float else side for side in (low, high))
        check_range("Real", start, *sides)
        self.value, self.lower, self.upper, self.period, self.log = (
            start,
            low,
            high,
            length,
            bool(log),
        )

    def cast(self, dtype: np.dtype[Any]) -> Self:
        arrays = {name: getattr(self, name) for name in ("value", "lower", "upper", "period")}
        cast = self._with(**{n: as_floats(a, dtype) for n, a in arrays.items() if a is not None})
        if self.log:
            smallest = float(jnp.finfo(dtype).tiny)
            holds = (cast.value >= smallest) & ((cast.lower >= smallest) | (cast.lower == -np.inf))
            message = f"Real: with log=True the range must stay above zero in {dtype.name}"
            require(holds, message, value=self.value, lower=self.lower)
        return cast

    def within(self, name: str, lower: Any, upper: Any) -> Self:
        low, high = joined_range(name, (self.lower, self.upper), (lower, upper))
        check_range(f"{name} and bounds", self.value, low, high)
        if self.log:  # It is positive anyway.
            low = namespace(low).where(low > 0, low, -np.inf)
        return self._with(lower=low, upper=high)

    def axes(self) -> Axes:
        if self.period is not None:
            return Axes(-np.inf, np.inf, period=self.period)
        if self.log:
            lower = namespace(self.lower).maximum(self.lower, 0)
            return Axes(self.encode(lower), self.encode(self.upper))
        return Axes(self.lower, self.upper)

    def decode(self, coordinates: Any) -> Any:
        xp, x = namespace(coordinates, self), coordinates.astype(self.value.dtype)
        start, lower, upper = (
            xp.broadcast_to(array, x.shape) for array in (self.value, self.lower, self.upper)
        )
        if self.period is not None:
            wrapped = lower + (x - lower) % xp.broadcast_to(self.period, x.shape)
            x = xp.where((lower <= x) & (x < upper), x, wrapped)
            return xp.where(x >= upper, lower, x)
        if not self.log:
            return x
        limits, axes = jnp.finfo(x.dtype), self.axes()
        with np.errstate(over="ignore", under="ignore"):
            root = xp.exp(x / 2)  # The whole ratio may be beyond the floats' range.
            value = xp.clip(start * root * root, float(limits.tiny), float(limits.max))
        # Rounding must not keep a search that is on a bound from its very value.
        beyond = x * (1 + 4 * float(limits.eps))
        value = xp.where(beyond <= xp.broadcast_to(axes.lower, x.shape), lower, value)
        value = xp.where(beyond >= xp.broadcast_to(axes.upper, x.shape), upper, value)
        return xp.clip(value, lower, upper)

    def encode(self, numbers: Any) -> Any:
        """A logarithm is taken of the ratio to the start, which then comes back unrounded."""
        if not self.log:
            return numbers
        xp = namespace(numbers, self)
        numbers = as_floats(numbers, self.value.dtype)
        with np.errstate(divide="ignore", invalid="ignore"):
            return xp.log(numbers) - xp.log(xp.broadcast_to(self.value, numbers.shape))

    def separation(self, difference: Any) -> Any:
        if self.period is None:
            return difference
        return (difference + self.period / 2) % self.period - self.period / 2

    def step(self, scale: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = scale / self.value.astype(scale.dtype)
            return namespace(ratio).log1p(ratio) if self.log else scale

    def settings(self) -> dict[str, Any]:
        far = "upper" if self.period is None else "period"
        arrays = {name: getattr(self, name) for name in ("value", "lower", far)}
        return {name: np.asarray(a, float).tolist() for name, a in arrays.items()} | {
            "log": self.log
        }
