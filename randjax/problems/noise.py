"""Noise models. Each formula is written once, and runs in JAX or, for a black box, in NumPy."""

import abc
import dataclasses
import inspect
import re
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from randjax import registry, sampling
from randjax.checks.fields import Number, check_fields, is_traced, number
from randjax.checks.names import unknown_name


@dataclasses.dataclass(frozen=True)
class NoiseSource:
    """What `Noise.observe` draws on. Draws from one source repeat, so draw once, or `split`.

    Attributes:
        xp: `jax.numpy`, or `numpy` for a black box.
        shape, dtype: Those of the values.
        minimum: The problem's lowest value, or 0 if that is unknown.
    """

    xp: Any
    random: Any
    evaluation: Any
    shape: tuple[int, ...]
    dtype: Any
    minimum: Any = 0.0

    def cast(self, value: ArrayLike) -> Any:
        """A parameter or an index, in the values' dtype."""
        return self.xp.asarray(value, self.dtype)

    def index(self) -> Any:
        """The number k = 1, 2, … of each value's evaluation."""
        if self.evaluation is None:
            raise TypeError("This noise depends on the evaluation's index: pass evaluation=.")
        index = self.xp.asarray(self.evaluation)
        return index.reshape(self.shape) if index.ndim else index

    def normal(self) -> Any:
        """A standard normal draw for each value."""
        if self.xp is np:
            return self._generator().standard_normal(self.shape)
        return sampling.normal(self._generator(), self.shape, self.dtype)

    def uniform(self, count: int) -> Any:
        """`count` draws from [0, 1) for each value, along a leading axis."""
        if self.xp is np:
            return self._generator().random((count, *self.shape))
        return sampling.uniform(self._generator(), (count, *self.shape), self.dtype)

    def split(self, count: int) -> list["NoiseSource"]:
        """Sources whose draws are independent."""
        if self.xp is np or self.random is None:
            return [self] * count
        return [dataclasses.replace(self, random=k) for k in sampling.split(self.random, count)]

    def _generator(self) -> Any:
        if self.random is None:
            raise TypeError("This noise is random: pass key=, or rng= for NumPy values.")
        return self.random


class Noise(eqx.Module):
    """Turns a true value f into an observed value y.

    Parameters are array leaves, so new values never recompile. `first + second` applies one model
    after the other, and `str(noise)` is text that `parse_noise` reads back.

    A subclass declares its parameters with `randjax.number`, and writes `observe`.
    """

    def __check_init__(self) -> None:
        check_fields(self)

    def __call__(
        self,
        value: ArrayLike,
        *,
        key: PRNGKeyArray | None = None,
        rng: np.random.Generator | None = None,
        evaluation: ArrayLike | None = None,
        minimum: ArrayLike = 0.0,
    ) -> Any:
        """Observe `value`: in NumPy if `rng` is given, else in JAX.

        Args:
            value: True values, of any shape. Each gets a draw of its own.
            key, rng: The source of a random model's draws.
            evaluation: The index k = 1, 2, … of each value, for the models that depend on it.
            minimum: The problem's lowest value, likewise.
        """
        if key is not None and rng is not None:
            raise TypeError("Pass key= or rng=, not both.")
        if rng is None:
            array: Any = jnp.asarray(value, jnp.result_type(value, 0.0))
            source = NoiseSource(jnp, key, evaluation, array.shape, array.dtype, minimum)
        else:
            array = np.asarray(value, np.float64)
            source = NoiseSource(np, rng, evaluation, array.shape, array.dtype, minimum)
        return _observe(self, array, source)

    @abc.abstractmethod
    def observe(self, value: Any, source: NoiseSource) -> Any:
        """The hook for subclasses: the observed values, computed with `source.xp`."""

    def __add__(self, other: "Noise") -> "Noise":
        if not isinstance(other, Noise):
            return NotImplemented
        return _Sum(self, other)

    def __str__(self) -> str:
        if is_traced(self):
            return repr(self)
        fields = (f"{f.name}={np.asarray(getattr(self, f.name))}" for f in dataclasses.fields(self))
        return f"{type(self).__name__.lower()}:{','.join(fields)}"


def _observe(noise: Noise, value: Any, source: NoiseSource) -> Any:
    # Equinox builds a module for each bound method, which takes longer than a cheap black box.
    return type(noise).observe(noise, value, source)


class Gaussian(Noise):
    """y = f + sigma·ξ, with ξ standard normal."""

    sigma: Number = number(1.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        return value + source.cast(self.sigma) * source.normal()


class Uniform(Noise):
    """y = f + v, with v uniform on [−half_width, half_width]."""

    half_width: Number = number(1.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        return value + source.cast(self.half_width) * (2 * source.uniform(1)[0] - 1)


class Multiplicative(Noise):
    """y = f·(1 + sigma·ξ), with ξ standard normal. It vanishes where f does."""

    sigma: Number = number(0.1, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        return value * (1 + source.cast(self.sigma) * source.normal())


class Lognormal(Noise):
    """y = f* + (f − f*)·exp(sigma·ξ), with f* the minimum: it vanishes at the optimum."""

    sigma: Number = number(1.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        lowest = source.cast(source.minimum)
        return lowest + (value - lowest) * source.xp.exp(source.cast(self.sigma) * source.normal())


class Outliers(Noise):
    """y = f + size·C with the given probability, else f. C is standard Cauchy: it has no mean."""

    probability: Number = number(0.05, at_least=0, at_most=1)
    size: Number = number(10.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        chance, angle = source.uniform(2)
        outlier = source.cast(self.size) * source.xp.tan(np.pi * (angle - 0.5))
        return value + source.xp.where(chance < source.cast(self.probability), outlier, 0)


class Bias(Noise):
    """y = f + size·k^(−decay) on evaluation k: an offset that stays, or fades."""

    size: Number = number(1.0)
    decay: Number = number(0.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        fading = source.cast(source.index()) ** -source.cast(self.decay)
        return value + source.cast(self.size) * fading


class Drift(Noise):
    """y = f + rate·k on evaluation k."""

    rate: Number = number(1e-3)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        return value + source.cast(self.rate) * source.cast(source.index())


class Alternating(Noise):
    """y = f + size·(−1)^k·⌈k/2⌉^(−decay) on evaluation k.

    With `size=0.5, decay=0.25` it adds a constant to every slope that Kiefer-Wolfowitz measures
    at radius n^(−1/4), while random perturbations average it away.
    """

    size: Number = number(1.0)
    decay: Number = number(0.0, at_least=0)

    def observe(self, value: Any, source: NoiseSource) -> Any:
        # Parity is taken on the integer: float32 loses it above 2**24.
        pair, odd = divmod(source.index(), 2)
        fading = source.cast(pair + odd) ** -source.cast(self.decay)
        return value + source.cast(self.size) * source.cast(1 - 2 * odd) * fading


class _Sum(Noise):
    first: Noise
    second: Noise

    def observe(self, value: Any, source: NoiseSource) -> Any:
        one, other = source.split(2)
        return _observe(self.second, _observe(self.first, value, one), other)

    def __str__(self) -> str:
        return f"{self.first}+{self.second}"


def parse_noise(noise: str | Noise | None) -> Noise | None:
    """Read a noise model from text. A `Noise` or `None` passes through, and "none" is `None`.

    Parameters follow a colon, in order or by name, and `+` joins models:
    "gaussian:0.1", "alternating:0.5,decay=0.25", "uniform:0.5+bias:-0.5".
    """
    if noise is None or isinstance(noise, Noise):
        return noise
    if not isinstance(noise, str):
        raise TypeError(
            f"noise must be text such as 'gaussian:0.1', a Noise or None, got {noise!r}."
        )
    if noise.strip().lower() == "none":
        return None
    # A plus before a letter joins models; any other belongs to a number, as in 1e+3.
    first, *rest = map(_parse_model, re.split(r"\+(?=\s*[A-Za-z])", noise))
    return sum(rest, first)


def _parse_model(text: str) -> Noise:
    typed, _, arguments = (part.strip() for part in text.partition(":"))
    name = registry.respell("noise", typed)
    if name is None:
        raise ValueError(f"noise: {_no_such_model(typed)}")
    entry = registry.lookup("noise", name)
    known = list(inspect.signature(type(entry) if isinstance(entry, Noise) else entry).parameters)
    items = re.split("[,:]", arguments.lower()) if arguments else []
    if len(items) > len(known):
        raise ValueError(
            f"noise {text!r} has too many values: {name} takes {', '.join(known) or 'none'}. "
            f"For several levels, repeat the name: {name}:{items[0]} and {name}:{items[-1]}."
        )
    values: dict[str, float] = {}
    for positional, item in zip(known, items, strict=False):
        label, _, value = (part.strip() for part in item.rpartition("="))
        label = label or positional
        if label not in known:
            raise ValueError(f"noise {text!r}: {unknown_name('parameter', label, known)}")
        if label in values:
            raise ValueError(f"noise {text!r} gives {label} twice; name each value.")
        try:
            values[label] = float(value)
        except ValueError:
            raise ValueError(f"noise {text!r}: {label} must be a number, got {value!r}.") from None
    return registry.build("noise", name, **values)


def _no_such_model(typed: str) -> str:
    if re.fullmatch(r"[-+.\d][-+.\deE]*", typed):
        return f"{typed} is a size with no model. For normal noise, write gaussian:{typed}."
    if call := re.fullmatch(r"([A-Za-z_/]+)[\s=(]+([^()]+)\)?", typed):
        return f"Values follow a colon: write {call[1]}:{call[2]}."
    return unknown_name("noise model", typed, [*registry.available("noise"), "none"])
