"""Put a noise model on an objective, compiled or black box."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from randjax import sampling
from randjax.objectives.black_box import BlackBox
from randjax.objectives.objective import as_scalar, takes_keyword
from randjax.objectives.values import real_array
from randjax.problems.noise import Noise, parse_noise


def add_noise(
    fn: Callable[..., Any] | BlackBox,
    noise: str | Noise | None,
    *,
    minimum: ArrayLike | None = None,
) -> Any:
    """Return the objective `fn` observed through `noise`, ready for `minimize`.

    A JAX function gives a pytree that takes `key` and `evaluation`. A `BlackBox` gives a
    `BlackBox` with the same settings, whose noise is drawn in NumPy. If `fn` is noisy itself, it
    still gets its own key or generator. A method may share that across batches, but the added
    noise stays fresh. With no noise, `fn` is returned as it is. `minimum` is `fn`'s lowest
    value, for the models that grow with the excess over it.
    """
    model = parse_noise(noise)
    if model is None:
        return fn
    minimum = 0.0 if minimum is None else minimum
    if isinstance(fn, BlackBox):
        return dataclasses.replace(fn, fn=_NoisyOnHost(fn.fn, model, minimum))
    if not callable(fn):
        raise TypeError(
            f"fn must be a function or a BlackBox, got {fn!r}. For a problem, use "
            "problem.instance(key, dim).objective(noise)."
        )
    return _Noisy(fn, model, minimum)


def accepted(fn: Callable[..., Any], positional_count: int, **offered: Any) -> dict[str, Any]:
    """Those of the offered keywords that `fn` has a parameter for."""
    return {k: v for k, v in offered.items() if takes_keyword(fn, k, positional_count)}


class _Noisy(eqx.Module):
    fn: Callable[..., Any]
    noise: Noise
    minimum: ArrayLike

    def __call__(
        self,
        x: Any,
        *args: Any,
        key: PRNGKeyArray | None = None,
        evaluation: ArrayLike | None = None,
        fresh_key: PRNGKeyArray | None = None,
    ) -> Float[Array, ""]:
        offered = {"key": key, "evaluation": evaluation, "fresh_key": fresh_key}
        keywords = accepted(self.fn, 1 + len(args), **offered)
        if fresh_key is not None:
            key = fresh_key
        if key is not None and keywords.get("key") is not None:
            inner, key = sampling.split(key, 2)
            shared = fresh_key is not None
            keywords["key"] = sampling.split(keywords["key"], 2)[0] if shared else inner
            if shared and "fresh_key" in keywords:
                keywords["fresh_key"] = inner
        given = {name: value for name, value in keywords.items() if value is not None}
        value = self.fn(x, *args, **given)
        return self.noise(as_scalar(value), key=key, evaluation=evaluation, minimum=self.minimum)


class _NoisyOnHost:
    """A class rather than a closure, so that a process pool can pickle it."""

    def __init__(self, fn: Callable[..., Any], noise: Noise, minimum: ArrayLike) -> None:
        self.fn = fn
        self.noise = noise
        self.minimum = minimum
        # Reading a signature costs more than the noise does, so it is done once.
        self._keywords: dict[int, tuple[str, ...]] = {}

    def __call__(
        self,
        x: Any,
        *args: Any,
        rng: np.random.Generator,
        evaluation: ArrayLike | None = None,
        fresh_rng: np.random.Generator | None = None,
    ) -> Any:
        offered = {"rng": rng, "evaluation": evaluation, "fresh_rng": fresh_rng}
        count = 1 + len(args)
        if count not in self._keywords:
            self._keywords[count] = tuple(accepted(self.fn, count, **offered))
        value = self.fn(x, *args, **{name: offered[name] for name in self._keywords[count]})
        is_scalar = hasattr(value, "__float__") and not hasattr(value, "shape")
        array = np.asarray(float(value)) if is_scalar else real_array(value)
        if array is None or (evaluation is not None and array.size != np.size(evaluation)):
            return value  # The driver's error then names what the user's function returned.
        return self.noise(array, rng=fresh_rng or rng, evaluation=evaluation, minimum=self.minimum)
