"""Noticing that copies of an objective, in several processes, draw the same random numbers."""

import gc
import hashlib
import pickle
import random
import sys
from typing import Any


class Generators:
    """All of NumPy's and Python's generators in this process, with their states as they are now."""

    def __init__(self) -> None:
        kinds = random.Random, getattr(sys.modules.get("numpy.random"), "BitGenerator", ())
        found = [item for item in gc.get_objects() if issubclass(type(item), kinds)]
        self._before = [(generator, _state(generator)) for generator in found]

    def drawn_from(self) -> frozenset[bytes]:
        """The earlier states of those that have moved on. Equal states gave equal numbers."""
        return frozenset(state for generator, state in self._before if _state(generator) != state)


def _state(generator: Any) -> bytes:
    try:
        state = generator.getstate() if isinstance(generator, random.Random) else generator.state
        return hashlib.sha256(pickle.dumps(state)).digest()
    except Exception:  # It has none, like `random.SystemRandom`.
        return b""
