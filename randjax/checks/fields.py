"""Fields for hyperparameters: numbers are array leaves, options are static. Both are checked."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from randjax.checks.names import unknown_name

Number: TypeAlias = float | jax.Array

_RELATIONS: dict[str, Any] = {
    "above": operator.gt,
    "at least": operator.ge,
    "below": operator.lt,
    "at most": operator.le,
}


def number(
    default: Any = dataclasses.MISSING,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    integer: bool = False,
    vector: bool = False,
    per_coordinate: bool = False,
    schedule: bool = False,
) -> Any:
    """Declare a numeric hyperparameter. A new value never recompiles, and `vmap` can sweep it.

    Args:
        default: The default value. A default of `None` also allows `None` as a value.
        above, at_least, below, at_most: The range of valid values.
        integer: Whether it is a count.
        vector: Whether a vector is allowed too.
        per_coordinate: Whether one value for each coordinate is allowed too.
        schedule: Whether a function, such as an optax schedule, is allowed too.
    """
    limits = dict(zip(_RELATIONS, (above, at_least, below, at_most), strict=True))
    rule = _NumberRule(limits, default is None, integer, vector or per_coordinate, schedule)
    metadata = {"rule": rule, "per_coordinate": per_coordinate}
    return eqx.field(default=default, converter=rule.convert, kw_only=True, metadata=metadata)


def option(
    default: Any = dataclasses.MISSING,
    *,
    choices: Sequence[Any] | None = None,
    at_least: int | None = None,
) -> Any:
    """Declare a static hyperparameter: a size, a flag or a name. Each value compiles anew.

    Args:
        default: The default value. A bool makes it a flag; an int refuses fractions, unless the
            field's type is `float`; `None` also allows `None` as a value.
        choices: The valid values.
        at_least: Makes it a whole number with this minimum.
    """
    if isinstance(default, bool):
        choices = (False, True)
    rule = _OptionRule(choices, at_least, default is None, type(default) is int and not choices)
    return eqx.field(
        default=default, converter=rule.convert, static=True, kw_only=True, metadata={"rule": rule}
    )


def check_fields(
    module: eqx.Module, values_of: Callable[[Any], Sequence[Any]] = lambda value: [value]
) -> None:
    """Raise if a field declared with `number` or `option` holds an invalid value.

    Args:
        values_of: The values to check for what a `number` holds, if that may stand for several.
    """
    for field in dataclasses.fields(module):
        if rule := field.metadata.get("rule"):
            if isinstance(rule, _OptionRule) and field.type in (float, "float"):
                rule = dataclasses.replace(rule, whole=False)
            held = getattr(module, field.name)
            for value in values_of(held) if isinstance(rule, _NumberRule) else [held]:
                name = f"{type(module).__name__}: {field.name}"
                rule.check(name, value if value is held else rule.convert(value))


def has_hyperparameters(node: Any) -> bool:
    """Whether `node` has a field that was declared with `number` or `option`."""
    fields = dataclasses.fields(node) if isinstance(node, eqx.Module) else ()
    return any("rule" in field.metadata for field in fields)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be checked yet."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def whole_number(name: str, value: Any, *, at_least: int) -> int:
    """Return `value` as an int. Floats such as 1e4 are accepted."""
    if is_traced(value):
        raise TypeError(f"{name} must be a Python int, not a traced value; mark it as static.")
    array = np.asarray(value)
    if array.shape or array.dtype.kind not in "iuf" or not float(array).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    if value < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value!r}.")
    return int(value)


@dataclasses.dataclass(frozen=True, eq=False)
class _NumberRule:
    limits: dict[str, float | None]
    optional: bool
    integer: bool
    vector: bool
    schedule: bool

    def convert(self, value: Any) -> Any:
        if isinstance(value, eqx.Module):  # a schedule or a marker
            return value
        if is_traced(value) and not callable(value):
            return jnp.asarray(value, int if self.integer else None)
        try:
            array = np.asarray(value)
        except ValueError:
            return value
        if array.dtype.kind not in "iuf":
            return value  # `check` knows the field's name, so it reports this.
        if self.integer and np.all(np.abs(array) < 2**31) and np.all(array % 1 == 0):
            return array.astype(np.int32)[()]
        # NumPy keeps float64 whatever JAX's setting; a run casts it to its own precision.
        return array.astype(np.float64)[()]

    def check(self, name: str, value: Any) -> None:
        if (value is None and self.optional) or (callable(value) and self.schedule):
            return
        if is_traced(value):
            return
        if not isinstance(value, np.ndarray | np.generic) or value.dtype.kind not in "if":
            raise ValueError(f"{name} must be a number, got {value!r}.")
        if value.ndim > self.vector:
            expected = "a number or a vector" if self.vector else "one number"
            raise ValueError(
                f"{name} must be {expected}, got shape {value.shape}. To sweep it, build the "
                "method inside jax.vmap."
            )
        if self.integer and value.dtype.kind != "i":
            raise ValueError(f"{name} must be a whole number below 2**31, got {value}.")
        if np.isnan(value).any() or (np.isinf(value).any() and self.limits["at most"] != np.inf):
            raise ValueError(f"{name} must be finite, got {value}.")
        for relation, limit in self.limits.items():
            if limit is not None and not _RELATIONS[relation](value, limit).all():
                raise ValueError(f"{name} must be {relation} {limit}, got {value}.")


@dataclasses.dataclass(frozen=True, eq=False)
class _OptionRule:
    choices: Sequence[Any] | None
    at_least: int | None
    optional: bool
    whole: bool

    def convert(self, value: Any) -> Any:
        is_count = (self.whole or self.at_least is not None) and isinstance(
            value, float | np.number
        )
        return int(value) if is_count and float(value).is_integer() else value

    def check(self, name: str, value: Any) -> None:
        if value is None and self.optional:
            return
        if self.at_least is not None:
            whole_number(name, value, at_least=self.at_least)
        if self.whole and isinstance(value, float | np.floating):
            raise ValueError(f"{name} must be a whole number, got {value!r}.")
        if self.choices is not None and value not in self.choices:
            raise ValueError(f"{name}: {unknown_name('value', value, map(str, self.choices))}")
