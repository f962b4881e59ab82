"""The place of one leaf of `x0` in the flat vector."""

from typing import Any, NamedTuple

import numpy as np


class Slot(NamedTuple):
    """Where one searched leaf sits among the leaves and in the flat vector."""

    leaf: int
    start: int
    stop: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def of(self, flat: Any) -> Any:
        """This leaf's part of flat points, in its shape."""
        return flat[..., self.start : self.stop].reshape(flat.shape[:-1] + self.shape)
