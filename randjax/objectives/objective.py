"""Calling a user's JAX function: its signature, its result and its failure to trace."""

import functools
import inspect
import random
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray, PyTree, Real

from randjax.compiler.devices import full_precision


def takes_keyword(fn: Callable[..., Any], name: str, positional_count: int = 1) -> bool:
    """Whether `fn` has a parameter `name` still free after its positional arguments."""
    if isinstance(fn, functools.partial) and name in fn.keywords:
        return False
    try:
        parameters = inspect.signature(fn).parameters
    except (TypeError, ValueError):  # some built-ins have no signature
        return False
    if name not in parameters:
        return False
    kind = parameters[name].kind
    if kind is inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return list(parameters).index(name) >= positional_count
    return kind is inspect.Parameter.KEYWORD_ONLY


def describe(value: Any) -> str:
    """Name what an objective returned, for an error message."""
    if hasattr(value, "shape"):
        return f"an array of shape {value.shape} and dtype {value.dtype}"
    if isinstance(value, list | tuple | dict):
        return f"a {type(value).__name__} of length {len(value)}"
    return repr(value)


def as_scalar(value: Any) -> Real[Array, ""]:
    """Return an objective's result as a scalar array, or say what came back instead."""
    item = value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
    if np.ma.is_masked(item):
        item = np.ma.filled(item.astype(float), np.nan)
    if eqx.is_array_like(item) and jnp.size(item) == 1 and not jnp.iscomplexobj(item):
        return jnp.asarray(float(item) if isinstance(item, int) else item).reshape(())
    raise TypeError(f"The objective must return one real number, but returned {describe(value)}.")


class Objective(eqx.Module):
    """A JAX function with its extra arguments, and the keywords that it asks for."""

    fn: Callable[..., ArrayLike]
    args: tuple[Any, ...]
    takes_key: bool = eqx.field(static=True)
    takes_evaluation: bool = eqx.field(static=True)

    def __init__(self, fn: Callable[..., ArrayLike], args: tuple[Any, ...] = ()) -> None:
        self.fn = fn
        self.args = args
        self.takes_key = takes_keyword(fn, "key", 1 + len(args))
        self.takes_evaluation = takes_keyword(fn, "evaluation", 1 + len(args))

    @property
    def noisy(self) -> bool:
        """A pure function can vary only through its key or the evaluation's index."""
        return self.takes_key or self.takes_evaluation

    def __call__(
        self,
        x: PyTree,
        key: PRNGKeyArray,
        evaluation: Int[Array, ""],
        fresh_key: PRNGKeyArray | None = None,
    ) -> Real[Array, ""]:
        """Evaluate once. If `key` may be a shared stream's, `fresh_key` is one that is not."""
        keywords: dict[str, Any] = {"key": key} if self.takes_key else {}
        if fresh_key is not None and takes_keyword(self.fn, "fresh_key", 1 + len(self.args)):
            keywords["fresh_key"] = fresh_key
        if self.takes_evaluation:
            keywords["evaluation"] = evaluation
        generators = _global_generator_states()
        try:
            with full_precision():
                value = self.fn(x, *self.args, **keywords)
        except Exception as error:
            if not is_tracing_error(error):
                raise
            raise TypeError(
                f"JAX cannot trace the objective ({type(error).__name__}). Write it with "
                "jax.numpy, or wrap it as randjax.BlackBox(fn) to run it as ordinary Python."
            ) from error
        if generators != _global_generator_states():
            warnings.warn(
                "The objective draws from Python's or NumPy's global generator, and compiling "
                "freezes that draw. Give it a `key` parameter, or wrap it as randjax.BlackBox(fn).",
                stacklevel=2,
            )
        return as_scalar(value)


def _global_generator_states() -> tuple[Any, ...]:
    numpy_state = jax.tree.leaves(np.random.get_state(legacy=False))
    return random.getstate(), *(np.asarray(part).tobytes() for part in numpy_state)


def is_tracing_error(error: BaseException | None) -> bool:
    while error is not None:
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            return True
        signs = ("JAX arrays are immutable", "Tracer")
        if not isinstance(error, AttributeError) and any(sign in str(error) for sign in signs):
            return True
        error = error.__cause__
    return False
