"""The one objective of the checks. Arrays choose its behaviour, so it compiles once."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

# Irregular, so that no grid, diagonal or midpoint of the box hits the optimum.
START = (-2.9, 3.3, -1.7)
CENTRE = (1.13, -0.71, 0.59)
_WEIGHTS = (1.0, 0.7, 1.4)
DRAWS = 2**17


class Bowl(NamedTuple):
    """A quadratic with the faults of a `Scenario`, as arrays."""

    start: Float[ArrayLike, " d"]
    centre: Float[ArrayLike, " d"]
    weights: Float[ArrayLike, " d"]
    units: Float[ArrayLike, " d"]
    origin: Float[ArrayLike, ""]
    gain: Float[ArrayLike, ""]
    offset: Float[ArrayLike, ""]
    noise: Float[ArrayLike, ""]
    hole: Float[ArrayLike, " 2"]
    dropout: Float[ArrayLike, ""]
    bad_value: Float[ArrayLike, ""]
    trap: Float[ArrayLike, ""]
    draws: Float[ArrayLike, "n 2"]


def observe(x: Float[Array, "b d"], bowl: Any, indices: Int[Array, " b"]) -> Float[Array, " b"]:
    """The values at some points. Each index picks a draw of the noise."""
    u = (x - bowl.origin) / bowl.units[None]
    value = jnp.sum(bowl.weights[None] * (u - bowl.centre[None]) ** 2, axis=1)
    value = jnp.minimum(value, bowl.trap + jnp.sum((u - bowl.start[None]) ** 2, axis=1))
    chance, error = jnp.take(bowl.draws, indices, axis=0, mode="wrap").T
    value = value + bowl.noise * error
    bad = ((bowl.hole[0] < u[:, 0]) & (u[:, 0] < bowl.hole[1])) | (chance < bowl.dropout)
    return jnp.where(bad, bowl.bad_value, bowl.gain * value + bowl.offset)


@dataclasses.dataclass(frozen=True)
class Scenario:
    """A bowl and a box. Tuples repeat over the coordinates, and are measured in `units`.

    Attributes:
        story: Completes "On a quadratic bowl ..." in a failure's message.
        origin: Added to every coordinate.
        gain, offset: Multiply and shift the values.
        noise: The standard deviation of the noise.
        hole: The values are `bad_value` where the first coordinate is in this interval.
        dropout: The chance of `bad_value` anywhere else.
        trap: The depth at `start` of a second basin, as a share of the bowl's height there.
    """

    story: str
    start: tuple[float, ...] = START
    lower: tuple[float, ...] = (-5.0,)
    upper: tuple[float, ...] = (5.0,)
    units: tuple[float, ...] = (1.0,)
    origin: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    noise: float = 0.0
    hole: tuple[float, float] = (0.0, 0.0)
    dropout: float = 0.0
    bad_value: float = np.nan
    trap: float = np.inf

    def arguments(self, dim: int, dtype: Any) -> dict[str, Any]:
        """`x0`, `bounds` and `scale`."""
        units = np.resize(self.units, dim)

        def place(pattern: tuple[float, ...]) -> np.ndarray:
            return (self.origin + units * np.resize(pattern, dim)).astype(dtype)

        bounds = place(self.lower), place(self.upper)
        return {"x0": place(self.start), "bounds": bounds, "scale": (2 * units).astype(dtype)}

    def bowl(self, dim: int, dtype: Any) -> Bowl:
        """The argument of `observe`."""
        vectors = [np.resize(v, dim) for v in (self.start, CENTRE, _WEIGHTS, self.units)]
        trap = self.trap * _height(vectors[0])
        faults = self.gain, self.offset, self.noise, self.hole, self.dropout, self.bad_value, trap
        parts = *vectors, self.origin, *faults, _draws()
        return Bowl(*(np.asarray(part, dtype) for part in parts))

    def regret(self, x: ArrayLike) -> float:
        """How far the plain bowl at `x` is above its least value in the box."""
        point = np.asarray(x, float)
        lower, upper, units, centre = (
            np.resize(v, len(point)) for v in (self.lower, self.upper, self.units, CENTRE)
        )
        return _height((point - self.origin) / units) - _height(np.clip(centre, lower, upper))

    def remaining(self, x: ArrayLike) -> float:
        """The regret at `x` as a share of that at the start."""
        return self.regret(x) / self.regret(self.arguments(np.size(x), float)["x0"])


@functools.cache
def _draws() -> np.ndarray:
    """Uniform and normal draws. A table costs nothing to compile, unlike a generator."""
    rng = np.random.default_rng(0)
    return np.stack([rng.random(DRAWS), rng.normal(size=DRAWS)], axis=1).astype(np.float32)


def _height(u: np.ndarray) -> float:
    return float(np.sum(np.resize(_WEIGHTS, len(u)) * (u - np.resize(CENTRE, len(u))) ** 2))


PLAIN = Scenario("in a box")
NOISY = Scenario("with noise of standard deviation 1", noise=1.0)
