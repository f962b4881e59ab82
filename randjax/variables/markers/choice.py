"""A variable that takes one of some options, in no order."""

import collections
from collections.abc import Iterable, Mapping, Set, Sized
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from randjax.checks.fields import is_traced
from randjax.checks.sizes import check_size
from randjax.variables.copies import own_copy, same
from randjax.variables.markers.integer import whole_axes
from randjax.variables.markers.marker import Axes, Marker, as_floats, namespace, require

_FIRST: Any = type("First", (), {"__repr__": lambda self: "options[0]"})()

# An option is a Python object in a list, and then a row of an array.
_BYTES_AN_OPTION = 48


class Choice(Marker):
    """One of some options in `x0`, or an array of such choices. No two are taken to be alike.

    Args:
        options: Numbers, or arrays of one shape. For a `BlackBox` or a `Study`, any objects.
            Lists, arrays and other data reach the objective as copies.
        start: An option, by default the first. A list of options makes an array of choices.

    Example:
        >>> x0 = {
        ...     "policy": randjax.Choice(["fifo", "shortest"]),
        ...     "valves": randjax.Choice([False, True], start=[True, True, False]),
        ... }
    """

    # The start's place among the options.
    value: Any
    table: Any
    objects: "Objects | None" = eqx.field(static=True)

    discrete: ClassVar[bool] = True
    unordered: ClassVar[bool] = True

    def __init__(self, options: Iterable[Any], *, start: Any = _FIRST) -> None:
        if isinstance(options, str | bytes | Set | Mapping) or not np.iterable(options):
            raise TypeError(f"Choice needs a list of options, got {options!r}.")
        if isinstance(options, Sized):
            what, cure = f"A Choice of {len(options):,} options", "Make it an Integer."
            check_size(what, len(options), _BYTES_AN_OPTION, cure)
        items = list(np.asarray(options) if _is_known_array(options) else options)
        if not items:
            raise ValueError("Choice needs at least one option, got an empty list.")
        self.table = _tabulate(items)
        self.objects = Objects(items) if self.table is None else None
        self.value = (
            np.zeros((), int) if start is _FIRST else _places(self.table, self.objects, start)
        )

    @property
    def count(self) -> int:
        """The number of options."""
        return len(self.table if self.objects is None else self.objects.items)

    @property
    def is_scalar(self) -> bool:
        """Whether each option is one number."""
        return self.table is not None and self.table.ndim == 1

    def cast(self, dtype: np.dtype[Any]) -> Self:
        table = self.table
        if table is not None:
            table = table.astype(jax.dtypes.canonicalize_dtype(table.dtype))
            if jnp.issubdtype(table.dtype, jnp.integer):
                message = f"Choice: the options must fit in {table.dtype.name}"
                require(table == self.table, message, option=self.table)
        return self._with(value=as_floats(self.value, dtype), table=table)

    def within(self, name: str, lower: Any, upper: Any) -> Self:
        if self.table is not None and not is_traced(self.table, lower, upper):
            low, high = np.max(lower, initial=-np.inf), np.min(upper, initial=np.inf)
            table = as_floats(self.table, lower.dtype)
            message = f"bounds contradict the marker {name}. Give None for it in bounds"
            require(~((table < low) | (table > high)), message, option=self.table)
        return self

    def axes(self) -> Axes:
        first = np.zeros(self.value.shape, self.value.dtype)
        # With steps this long, even a method that takes the places for an order meets them all.
        return whole_axes(first, first + (self.count - 1), least_step=max(self.count / 3, 1))

    def decode(self, coordinates: Any) -> Any:
        """The options, or their places if they are objects, which `resolve` then supplies."""
        xp = namespace(coordinates, self)
        places = xp.minimum(xp.maximum(xp.rint(coordinates), 0), self.count - 1).astype(np.int32)
        return places if self.table is None else xp.take(xp.asarray(self.table), places, axis=0)

    def resolve(self, decoded: Any) -> Any:
        """The objects for what `decode` gave, each the caller's own to change."""
        if self.objects is None:
            return decoded
        items = self.objects.items
        return np.frompyfunc(lambda place: own_copy(items[place]), 1, 1)(np.asarray(decoded))

    def agrees(self, values: Any, coordinates: np.ndarray) -> bool:
        if self.objects is None:
            return super().agrees(values, coordinates)
        expected = self.objects.items[self.decode(coordinates)]
        return all(map(same, np.ravel(values), expected.flat))

    def separation(self, difference: Any) -> Any:
        return (difference != 0).astype(difference.dtype)

    def numbers(self, values: Any) -> Any:
        return _places(self.table, self.objects, values)

    def encode(self, numbers: Any) -> Any:
        return numbers

    def settings(self) -> dict[str, Any]:
        options = np.asarray(self.table).tolist() if self.objects is None else self.objects.labels()
        return {"options": options, "start": np.asarray(self.value, int).tolist()}


class Objects:
    """Options that are not numbers, in a form that can be hashed."""

    def __init__(self, items: list[Any]) -> None:
        self.items = np.fromiter(map(own_copy, items), object, len(items))

    def __hash__(self) -> int:
        return len(self.items)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Objects) or len(other.items) != len(self.items):
            return False
        return all(
            type(a) is type(b) and same(a, b) for a, b in zip(self.items, other.items, strict=True)
        )

    def __repr__(self) -> str:
        return repr(self.items.tolist())

    def labels(self) -> list[Any]:
        """A distinct JSON value for each option, which is the same in every process."""
        labels = [_label(item) for item in self.items]
        counts = collections.Counter(labels)
        return [x if counts[x] == 1 else f"{x} #{i}" for i, x in enumerate(labels)]

    def place(self, value: Any) -> int | None:
        """Where `value` is among the options, or among their labels."""
        # 0 equals False, so an option of the value's own type comes first.
        places = [i for i, item in enumerate(self.items) if same(item, value)]
        if places:
            return min(places, key=lambda i: type(self.items[i]) is not type(value))
        if same(value, np.nan):  # A data frame may have made it of None.
            value = None
        for i, label in enumerate(self.labels()):
            # Older checkpoints give a label that is not finite as text.
            if same(label, value) or (isinstance(label, float) and same(str(label), value)):
                return i
        return None


def _is_known_array(options: Any) -> bool:
    return isinstance(options, jax.Array) and not is_traced(options)


def _tabulate(items: list[Any]) -> Any:
    """The options as one array, or `None` unless they are numbers or arrays of one shape."""

    def is_numeric(item: Any) -> bool:
        if eqx.is_array(item):
            return item.dtype == bool or jnp.issubdtype(item.dtype, jnp.number)
        return type(item) in (bool, int, float)

    if not all(map(is_numeric, items)) or len(set(map(np.shape, items))) > 1:
        return None
    table = (jnp if is_traced(items) else np).asarray(items)
    return None if table.dtype == object else table


def _places(table: Any, objects: Objects | None, values: Any) -> Any:
    """The place of an option, or of each in an array of options."""
    if objects is not None:
        if (place := objects.place(values)) is not None:
            return np.asarray(place)
        if isinstance(values, list | tuple) or getattr(values, "ndim", 0) > 0:
            return np.array([_places(None, objects, value) for value in values], int)
        raise ValueError(f"Choice: {values!r} is not among the options {objects}.")
    xp: Any = jnp if is_traced(table, values) else np
    array, inner = xp.asarray(values), table.shape[1:]
    outer = array.shape[: array.ndim - len(inner)]
    if array.dtype.kind in "OSU" or outer + inner != array.shape:
        raise ValueError(f"Choice: {values!r} is not among the options {table}.")
    rows = array.reshape(-1, 1, table[0].size).astype(float)
    options = table.reshape(1, len(table), -1).astype(float)
    with np.errstate(invalid="ignore"):
        equal = (rows == options) | (xp.isnan(rows) & xp.isnan(options))
        gaps = xp.where(equal, 0, xp.nan_to_num(abs(rows - options), nan=np.inf)).max(2)
    # A float may have been rounded to single precision on its way.
    sizes = xp.where(xp.isfinite(rows), abs(rows), 0).max((1, 2))
    slack = 1e-6 * sizes if jnp.issubdtype(table.dtype, jnp.floating) else 0
    if xp is np and not np.all(gaps.min(1) <= slack):
        raise ValueError(f"Choice: {values!r} is not among the options {table.tolist()}.")
    return gaps.argmin(1).reshape(outer)


def _label(item: Any) -> Any:
    if item is None or type(item) in (bool, int, float, str):
        return item
    if isinstance(item, str):
        return str(item)
    text = getattr(item, "__name__", None) or repr(item)
    return type(item).__name__ if " at 0x" in text else text
