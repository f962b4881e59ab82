"""pandas objects in `x0`: searched as arrays, and handed back with their labels."""

import dataclasses
import itertools
import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np


def is_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame. It never imports pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def numbers_of(name: str, value: Any) -> np.ndarray:
    """The floats of a Series or a DataFrame, with NaN for missing ones."""
    dtypes = [value.dtype] if value.ndim == 1 else list(value.dtypes)
    if any(dtype.kind not in "iuf" for dtype in dtypes):
        raise TypeError(
            f"{name} must hold real numbers, but its {type(value).__name__} has dtype "
            f"{', '.join(sorted(set(map(str, dtypes))))}. Convert it with .astype(float)."
        )
    single = all(dtype == np.float32 for dtype in dtypes)
    return value.to_numpy(np.float32 if single else float, na_value=np.nan)


@dataclasses.dataclass(frozen=True)
class Labels:
    """The axes of a Series or a DataFrame, in a form that can be hashed."""

    axes: tuple[tuple[Hashable, ...], ...]
    axis_names: tuple[tuple[Hashable, ...], ...]
    name: Hashable

    @classmethod
    def of(cls, value: Any) -> "Labels":
        names = tuple(tuple(axis.names) for axis in value.axes)
        return cls(tuple(map(tuple, value.axes)), names, value.name if value.ndim == 1 else None)

    def entries(self) -> list[str]:
        """A name for each number, in the flat order."""
        return [".".join(map(str, labels)) for labels in itertools.product(*self.axes)]

    def attach(self, array: Any) -> Any:
        """`array` with these labels. Several Series make a DataFrame, with a row for each."""
        import pandas as pd

        pairs = zip(self.axes, self.axis_names, strict=True)
        axes = [pd.Index(list(labels)).set_names(list(names)) for labels, names in pairs]
        if array.ndim == len(axes) == 1:
            return pd.Series(np.array(array), axes[0], name=self.name)
        if array.ndim == 2:
            return pd.DataFrame(np.array(array), *[None, *axes][-2:])
        return array

    def align(self, name: str, value: Any) -> Any:
        """The numbers of `value` in the order of these labels, if it has labels of its own."""
        if isinstance(value, Mapping) and len(self.axes) == 1:
            self._check(name, tuple(value), self.axes[0])
            return [value[label] for label in self.axes[0]]
        if not is_pandas(value) or value.ndim < len(self.axes):
            return value
        for axis, labels in enumerate(self.axes, value.ndim - len(self.axes)):
            if tuple(value.axes[axis]) != labels:
                self._check(name, tuple(value.axes[axis]), labels)
                value = value.reindex(list(labels), axis=axis)
        return numbers_of(name, value)

    @staticmethod
    def _check(name: str, given: tuple[Hashable, ...], labels: tuple[Hashable, ...]) -> None:
        if set(given) != set(labels) or len(given) != len(labels):
            raise ValueError(f"{name} has the labels {list(given)}, but x0 has {list(labels)}.")
