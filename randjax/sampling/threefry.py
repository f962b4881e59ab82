"""The Threefry-2x32 block function with 20 rounds, the generator behind `jax.random`.

`jax.random` runs the rounds as a loop on a CPU. Unrolled, they compile to one vectorised kernel.

Reference:
    Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3".
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, UInt32

Words = UInt32[Array, "..."]

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def rounds(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[Any, Any]:
    """Encrypt each counter under its key. The four arrays, JAX's or NumPy's, broadcast."""
    schedule = (*key, key[0] ^ key[1] ^ _PARITY)
    left, right = counter[0] + key[0], counter[1] + key[1]
    for injection in range(1, 6):
        for rotation in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left
        left = left + schedule[injection % 3]
        right = right + (schedule[(injection + 1) % 3] + injection)
    return left, right


threefry = jax.jit(rounds)
