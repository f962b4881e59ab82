"""What the cache holds in memory, and for how long. All of it is bounded."""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")

# A whole run of the default method takes about 2,500 memory mappings, and Linux allows 65,530.
MOST_WITH_USER_CODE = 12
MOST_INSTALLED = 128
_MOST_REMEMBERED = 64


class Recent:
    """A mapping that drops the item that was used longest ago."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._items: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            item = self._items.pop(key, None)
        item = make() if item is None else item
        with self._lock:
            self._items[key] = item
            if len(self._items) > self._size:
                self._items.popitem(last=False)
        return item


@jax.tree_util.register_static
class Memory:
    """The programs for one state of JAX's settings.

    Attributes:
        installed, with_user_code: They are apart, so that a stream of new objectives does not
            push out the methods' steps.
        executables: Whatever is compiled and still in use, by the key of its trace.
    """

    def __init__(self) -> None:
        self.installed = Recent(MOST_INSTALLED)
        self.with_user_code = Recent(MOST_WITH_USER_CODE)
        self.executables: weakref.WeakValueDictionary[Hashable, Any] = weakref.WeakValueDictionary()


def memory() -> Memory:
    """JAX's own cache holds it, so each setting has its own and `jax.clear_caches` empties it."""
    return _new_memory.eval_shape()


@jax.jit
def _new_memory() -> Memory:
    return Memory()


def remembered(make: Callable[..., T], *settings: Hashable) -> T:
    """`make(*settings)`, made once in each plain call. Under a transformation it is made anew."""
    return _recall(memory(), make, *settings) if is_plain_call() else make(*settings)


def begin_plain_call() -> None:
    """Forget what `remembered` holds, since the user's code may now read other values.

    Whatever starts a run calls this. The compiled programs stay, to be found again.
    """
    if is_plain_call():
        _recall.cache_clear()


@functools.lru_cache(_MOST_REMEMBERED)
def _recall(owner: Memory, make: Callable[..., Any], *settings: Hashable) -> Any:
    return make(*settings)


def is_plain_call() -> bool:
    """Whether this is outside `jit`, `vmap` and the like, so that no value can be a tracer."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current == get_opaque_trace_state()
