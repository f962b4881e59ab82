"""Gradient estimates as the first link of an optax chain, and Spall's gain as a schedule."""

import inspect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, UInt32

from randjax import sampling
from randjax.checks.fields import is_traced
from randjax.checks.keys import as_threefry, read_key
from randjax.gradients import probes, wrappers
from randjax.gradients.differentiate import bind
from randjax.gradients.interface import Estimator, working_dtype
from randjax.gradients.parameters import Selection
from randjax.gradients.plan import SIDES, make_plan
from randjax.gradients.population import Devices
from randjax.gradients.report import Report, make_report

if TYPE_CHECKING:
    import optax


class EstimateState(NamedTuple):
    """The state of `estimate_gradients`.

    Attributes:
        count: The number of updates so far.
        key_data: The key as plain integers, which every optax wrapper and checkpoint can hold.
        value: The value at the last update, as `value_and_grad` defines it; 0 before the first.
    """

    count: Int[Array, ""]  # type: ignore[assignment]  # optax's name; it hides tuple.count
    key_data: UInt32[Array, " words"]
    value: Float[Array, ""]


class ReportingState(NamedTuple):
    """The state with `report=True`: the fields of `EstimateState`, and the last `Report`."""

    count: Int[Array, ""]  # type: ignore[assignment]
    key_data: UInt32[Array, " words"]
    value: Float[Array, ""]
    report: Report


def estimate_gradients(
    *,
    key: PRNGKeyArray,
    estimator: Estimator | str = "spsa",
    radius: PyTree = 1e-2,
    directions: int | None = None,
    difference: str = "two-sided",
    shaping: str | None = None,
    common_noise: bool = True,
    mask: Any = None,
    batch_size: int | None = None,
    devices: Devices = None,
    exact_value: bool = False,
    report: bool = False,
) -> "optax.GradientTransformationExtraArgs":
    """An optax transformation that replaces the incoming gradients with estimates.

    Put it first in `optax.chain` and call `update(grads, state, params, value_fn=loss, **data)`.
    `value_fn` gets the parameters and those extra arguments that it names. Leaves outside
    `mask` keep their incoming gradients; `grads` may be `None` if there are none.

    Each update folds its count into `key`, or into the `key=` given to `update`. A radius
    schedule reads the same count. With `report=True` the state has a `report`. The other options
    are those of `value_and_grad`.

    Example:
        >>> import optax
        >>> optimiser = optax.chain(estimate_gradients(key=jax.random.key(0)), optax.sgd(0.1))
        >>> x = jnp.ones(3)
        >>> updates, state = optimiser.update(None, optimiser.init(x), x, value_fn=jnp.sum)
    """
    import optax

    if is_traced(directions, batch_size):
        raise TypeError(
            "directions and batch_size must be Python ints. With optax.inject_hyperparams, pass "
            "static_args=('directions', 'batch_size')."
        )
    plan = make_plan(
        estimator=estimator,
        radius=radius,
        directions=directions,
        difference=difference,
        shaping=shaping,
        common_noise=common_noise,
        batch_size=batch_size,
        devices=devices,
        exact_value=exact_value,
    )
    key = read_key(key)
    key_data = jax.random.key_data(key)
    key_kind = jax.random.key_impl(key)

    def init(params: PyTree) -> EstimateState | ReportingState:
        dtype = working_dtype(*filter(eqx.is_inexact_array, jax.tree.leaves(params)))
        state = EstimateState(jnp.zeros((), jnp.int32), key_data.copy(), jnp.zeros((), dtype))
        if not report:
            return state
        if not jax.tree.leaves(params):
            # `optax.tree_map_params` passes an empty tree, to see where the state copies the
            # parameters. The report has no copy: its flags are scalars.
            return ReportingState(*state, Report(values=state.value, fast=jnp.array(False)))
        selection = Selection.of(params, mask)
        values = jnp.zeros((SIDES[difference], plan.count(selection.leaves())), dtype)
        fast = [False] * len(selection.positions)
        return ReportingState(*state, make_report(selection, values, fast))

    def update(
        updates: PyTree,
        state: EstimateState | ReportingState,
        params: PyTree = None,
        *,
        value_fn: Callable[..., Any] | None = None,
        key: PRNGKeyArray | None = None,
        **extra_args: Any,
    ) -> tuple[PyTree, EstimateState | ReportingState]:
        if params is None or value_fn is None:
            raise TypeError(
                "estimate_gradients needs the parameters and the loss: call "
                "update(grads, state, params, value_fn=loss)."
            )
        if key is None:
            key = jax.random.wrap_key_data(state.key_data, impl=key_kind)
        selection = Selection.of(params, mask)
        evaluate = bind(value_fn, selection, (), _accepted_by(value_fn, extra_args), has_aux=False)
        radii = selection.radii(radius, state.count)
        key = sampling.fold_in(as_threefry(read_key(key)), state.count)
        with wrappers.explaining_hidden_leaves(params):
            found = probes.estimate(plan, evaluate, selection.leaves(), radii, key)
        grads = selection.gradient(found.slopes, updates)
        wrappers.check_structure(updates, grads)

        dtype = state.value.dtype
        fields = optax.safe_increment(state.count), state.key_data, found.value.astype(dtype)
        if not report:
            return grads, EstimateState(*fields)
        told = make_report(selection, found.values.astype(dtype), found.fast)
        return grads, ReportingState(*fields, told)

    return optax.GradientTransformationExtraArgs(init, update)


def spall_gain(
    scale: float, *, stability: float = 0.0, decay: float = 0.602
) -> Callable[[Int[ArrayLike, ""]], Float[Array, ""]]:
    """Spall's gain as an optax schedule: scale/(n + stability)^decay, where n = count + 1.

    Args:
        scale: The numerator, a in Spall's notation.
        stability: A ≥ 0, which damps the first steps. A tenth of the run is usual.
        decay: 0.602 for a learning rate. For the radius use 0.101.
    """
    if not is_traced(scale) and not 0 < scale < math.inf:
        raise ValueError(f"scale must be positive and finite, got {scale!r}.")
    for name, value in (("stability", stability), ("decay", decay)):
        if not is_traced(value) and not 0 <= value < math.inf:
            raise ValueError(f"{name} must be finite and at least 0, got {value!r}.")

    def schedule(count: Int[ArrayLike, ""]) -> Float[Array, ""]:
        return scale / (jnp.asarray(count, float) + 1 + stability) ** decay

    return schedule


def _accepted_by(fn: Callable[..., Any], extra_args: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every link all the extra arguments, so keep only those meant for `fn`."""
    if not extra_args:
        return {}
    parameters = inspect.signature(fn).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return extra_args
    return {name: value for name, value in extra_args.items() if name in parameters}
