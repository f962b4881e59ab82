"""`value_and_grad` and `grad` for functions that have no useful derivative."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from randjax.core.fields import whole_number
from randjax.core.keys import read_key
from randjax.core.names import unknown_name
from randjax.core.objective import as_scalar, takes_keyword
from randjax.gradients import probes
from randjax.gradients.estimators import Estimator, Leaves, as_estimator, working_dtype
from randjax.gradients.parameters import Selection, check_radius


def value_and_grad(
    fn: Callable[..., Any],
    *,
    estimator: Estimator | str = "spsa",
    radius: PyTree = 1e-2,
    directions: int | None = None,
    has_aux: bool = False,
    difference: str = "two-sided",
    common_noise: bool = True,
    mask: Any = None,
    batch_size: int | None = None,
    exact_value: bool = False,
) -> Callable[..., tuple[Any, PyTree]]:
    """Like `jax.value_and_grad`, but estimate the gradient from values of `fn` alone.

    The estimate is the mean over the directions of K·(fn(x + rΔ) − fn(x − rΔ))/(2r), where the
    estimator draws Δ and K. Directions with a non-finite probe are left out.

    Args:
        fn: Called as `fn(params, *args, **kwargs)`, plus `key=` if it has that parameter.
        estimator: "spsa", "gaussian", "sphere", "coordinate", "kernel" or an `Estimator`.
        radius: r. A number, a schedule, or a pytree of them that is a prefix of `params`.
            With a schedule, call the result with `step=`.
        directions: How many directions to average. By default 1, or every axis for "coordinate".
        has_aux: Whether `fn` returns `(value, aux)`. It implies `exact_value`.
        difference: "two-sided"; "one-sided", K·(fn(x + rΔ) − fn(x))/r; or "one-point",
            K·fn(x + rΔ)/r.
        common_noise: Whether both evaluations of a difference get the same key.
        mask: The leaves to perturb: a pytree of bools that is a prefix of `params`, or a
            function of `params` that returns one. The other float arrays get zeros.
        batch_size: How many directions to evaluate at once, under `vmap`. By default 1.
        exact_value: Whether to spend one more evaluation on `fn(params)` itself.

    Returns:
        A function called like `fn`, plus `key=`, that returns `(value, grads)` or
        `((value, aux), grads)`. `grads` has the structure that `equinox.filter_grad` gives.
        `value` is the mean of the finite probes, unless `params` itself is evaluated (with
        `exact_value`, `has_aux` or a one-sided difference): then it is that value.

    Example:
        >>> estimate = value_and_grad(lambda x: jnp.sum(x**2), estimator="coordinate", radius=0.5)
        >>> estimate(jnp.array([1.0, -2.0]), key=jax.random.key(0))[1].tolist()
        [2.0, -4.0]
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}.")
    plan = make_plan(
        estimator, radius, directions, difference, common_noise, batch_size, exact_value or has_aux
    )
    is_scheduled = any(map(callable, jax.tree.leaves(radius)))

    @functools.wraps(fn, assigned=("__name__", "__qualname__", "__doc__"), updated=())
    def estimate(
        params: PyTree, /, *args: Any, key: PRNGKeyArray, **kwargs: Any
    ) -> tuple[Any, PyTree]:
        step = kwargs.get("step")
        if is_scheduled:
            if step is None:
                raise TypeError("radius is a schedule, so pass the step number as step=.")
            if not takes_keyword(fn, "step", 1 + len(args)):
                del kwargs["step"]
        selection = Selection.of(params, mask)
        evaluate = bind(fn, selection, args, kwargs, has_aux=has_aux)
        value, aux, slopes = probes.estimate(
            plan, evaluate, selection.leaves(), selection.radii(radius, step), read_key(key)
        )
        return (value, aux) if has_aux else value, selection.gradient(slopes)

    del estimate.__wrapped__  # Its signature is not fn's: it needs `key`.
    return estimate


def grad(fn: Callable[..., Any], *, has_aux: bool = False, **options: Any) -> Callable[..., PyTree]:
    """Like `jax.grad`, but estimate the gradient from values of `fn` alone.

    It takes the options of `value_and_grad`. The result is called like `fn`, plus `key=`, and
    returns `grads`, or `(grads, aux)` with `has_aux`.
    """
    estimate = value_and_grad(fn, has_aux=has_aux, **options)

    def gradient(params: PyTree, /, *args: Any, key: PRNGKeyArray, **kwargs: Any) -> PyTree:
        output, grads = estimate(params, *args, key=key, **kwargs)
        return (grads, output[1]) if has_aux else grads

    return gradient


def make_plan(
    estimator: Estimator | str,
    radius: PyTree,
    directions: int | None,
    difference: str,
    common_noise: bool,
    batch_size: int | None,
    exact_value: bool,
) -> probes.Plan:
    """Check the options that `value_and_grad` and the optax transformation share."""
    for entry in jax.tree.leaves(radius):
        if not callable(entry):
            check_radius(entry)
    if difference not in probes.SIDES:
        raise ValueError(unknown_name("difference", difference, probes.SIDES))
    if directions is not None:
        directions = whole_number("directions", directions, at_least=1)
        if directions >= 2**30:
            raise ValueError(f"directions must be below 2**30, got {directions}.")
    batch_size = whole_number("batch_size", 1 if batch_size is None else batch_size, at_least=1)
    return probes.Plan(
        as_estimator(estimator), directions, difference, common_noise, batch_size, exact_value
    )


def bind(
    fn: Callable[..., Any],
    selection: Selection,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    *,
    has_aux: bool,
) -> probes.Evaluate:
    """Turn `fn` into a function of the selected leaves and a key that returns `(value, aux)`."""
    takes_key = takes_keyword(fn, "key", 1 + len(args))

    def evaluate(leaves: Leaves, key: PRNGKeyArray) -> tuple[Float[Array, ""], Any]:
        output = fn(selection.replace(leaves), *args, **kwargs, **{"key": key} if takes_key else {})
        is_pair = isinstance(output, tuple | list) and len(output) == 2
        if has_aux and not is_pair:
            raise TypeError(f"With has_aux=True, fn must return (value, aux), got {output!r}.")
        if is_pair and not has_aux:
            raise TypeError("fn returned a pair. If it is (value, aux), pass has_aux=True.")
        value, aux = output if has_aux else (output, None)
        if getattr(value, "dtype", None) in (jnp.float16, jnp.bfloat16):
            warnings.warn(
                f"fn returned {value.dtype}, which may round the difference between two probes "
                "to zero. Compute the loss in float32.",
                stacklevel=2,
            )
        value = jnp.asarray(as_scalar(value))
        return value.astype(working_dtype(value, *leaves)), aux

    return evaluate
