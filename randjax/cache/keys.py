"""The key of a program whose code is all installed, found without tracing it.

The settings are pickled, and the pickle is hashed together with the source files of randjax and of
the plugins that it names. Any other class or function is the user's, and then there is no key.
"""

import functools
import hashlib
import io
import logging
import os
import pickle
import sys
from collections.abc import Hashable
from types import FunctionType
from typing import Any, NamedTuple

import jax

from randjax.cache.drafts import Trace, surroundings
from randjax.cache.memory import Recent, memory, remembered
from randjax.cache.sources import installed_libraries, is_library, is_plugin, read_source
from randjax.variables.layout import Layout

_LOG = logging.getLogger(__name__)
_PLAIN = frozenset({bool, bytes, dict, float, int, list, str, tuple, type(None)})
# The libraries whose objects occur in randjax's own settings. A plugin adds those that it imports.
_LIBRARIES = "builtins", "copyreg", "functools", "equinox", "jax", "jaxlib", "ml_dtypes", "numpy"


class UserCodeError(Exception):
    """The settings hold code that no source file vouches for."""


class SourceKey(NamedTuple):
    """What decides a program.

    Attributes:
        digest: It is the same in every process.
        objects: The classes and functions in the settings, and the user's objects in `x0`. Equal
            digests list like objects in like order.
        values: Likewise the other objects, which the digest describes in full.
        traces: The keys of the user's functions that were traced beforehand.
        sources: The digest of each package whose code may run.
    """

    digest: str
    objects: list[Any]
    values: list[Any]
    traces: tuple[Hashable, ...]
    sources: dict[str, str]

    @property
    def in_memory(self) -> Hashable:
        """The key within this process. It is valid for as long as `objects` is kept."""
        return self.digest, tuple(map(id, self.objects)), self.traces

    @property
    def shelf(self) -> Recent:
        return memory().with_user_code if self.traces else memory().installed

    def is_current(self) -> bool:
        """Whether the files are still as they were. Tracing may have imported more of them."""
        found = (read_source(package) for package in self.sources)
        return [source and source.digest for source in found] == list(self.sources.values())


def source_key(settings: Any) -> SourceKey | None:
    """The key for these settings, or `None` if they hold the user's code."""
    file = io.BytesIO()
    try:
        describer = _Describer(file)
        describer.dump(settings)
    except Exception:
        _LOG.debug("A program has to be traced before it can be found.", exc_info=True)
        return None
    context = surroundings(), os.environ.get("RANDJAX_SEEDS_LAST"), installed_libraries()
    file.write(repr((context, describer.sources)).encode())
    digest = hashlib.sha256(file.getvalue()).hexdigest()
    traces = tuple(describer.traces)
    return SourceKey(digest, describer.objects, describer.values, traces, describer.sources)


class Installed:
    """Decides whose code an object is. It learns of each plugin as it meets one of its classes."""

    def __init__(self) -> None:
        self.sources: dict[str, str] = {}
        self._libraries = set(_LIBRARIES)
        self._admit("randjax")

    def holds(self, thing: Any) -> bool:
        """Whether `thing` is an installed class or function, or an instance of such a class."""
        if isinstance(thing, FunctionType):
            # A plugin's function in the settings is a schedule or the like, which users write too.
            package = _package(thing.__globals__.get("__name__"))
            is_ours = package == "randjax" or self._is_library(package)
            return is_ours and (_is_plain_function(thing) or _is_importable(thing))
        if isinstance(thing, type):
            return self._knows(thing.__module__) and _is_importable(thing)
        # A wrapper such as `functools.cache` takes the module of the function within.
        home = type(thing).__module__
        return self._knows(home) and self._knows(getattr(thing, "__module__", None) or home)

    def _knows(self, module: str) -> bool:
        return self._is_library(_package(module)) or self._has_source(_package(module))

    def _is_library(self, package: str) -> bool:
        return package in self._libraries and package not in self.sources and is_library(package)

    def _has_source(self, package: str) -> bool:
        if package not in self.sources and is_plugin(package):
            self._admit(package)
        return package in self.sources

    def _admit(self, package: str) -> None:
        source = remembered(read_source, package)
        if source is None:
            raise UserCodeError(f"The files of {package} have changed since they were imported.")
        self.sources[package] = source.digest
        if package != "randjax":
            self._libraries |= source.imports
            for name in sorted(source.imports):
                if not (self._has_source(name) or is_library(name)):
                    raise UserCodeError(f"{package} imports {name}, which is not installed.")


class _Describer(pickle.Pickler):
    """Pickles data by value and installed code by name. Nothing ever loads the result."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=4)
        self.fast = True  # Whether two equal values are one object must not matter.
        self.objects: list[Any] = []
        self.values: list[Any] = []
        self.traces: list[Hashable] = []
        self._installed = Installed()
        self.sources = self._installed.sources
        self._places: dict[int, int] = {}
        self._named: set[int] = set()
        self._in_layout = False

    def persistent_id(self, thing: Any) -> Any:
        if type(thing) in _PLAIN:
            return None
        if id(thing) in self._named:
            return self._places[id(thing)]
        if isinstance(thing, jax.tree_util.PyTreeDef):
            return self._node(thing)
        if isinstance(thing, _Boundary):
            self._in_layout = thing.enters
            return thing.enters
        if isinstance(thing, jax.ShapeDtypeStruct):
            return thing.shape, _dtype_name(thing.dtype), thing.weak_type, str(thing.sharding)
        if isinstance(thing, Trace) and thing.key is not None:
            self.traces.append(thing.key)
            return thing.key.digest
        if not self._installed.holds(thing):
            # A program passes the containers and fixed objects of x0 along, and never calls them.
            if not self._in_layout:
                raise UserCodeError(f"{getattr(thing, '__name__', type(thing))} is the user's.")
            return self._list(thing)
        if isinstance(thing, type | FunctionType):
            self._named.add(id(thing))
            return self._list(thing), thing.__module__, thing.__qualname__
        self.values.append(thing)
        return None

    def _node(self, structure: Any) -> Any:
        node = structure.node_data()
        if node is None:
            return "leaf"
        parts = node, structure.children()
        enters = node[0] is Layout and not self._in_layout
        return (_Boundary(True), parts, _Boundary(False)) if enters else parts

    def _list(self, thing: Any) -> int:
        if id(thing) not in self._places:
            self._places[id(thing)] = len(self.objects)
            self.objects.append(thing)
        return self._places[id(thing)]


class _Boundary(NamedTuple):
    """Tells the describer, which works in order, that a `Layout` begins or ends."""

    enters: bool


@functools.cache
def _dtype_name(dtype: Any) -> str:
    return str(dtype)  # NumPy takes several microseconds over it, and a state has many leaves.


def _package(module: Any) -> str:
    return module.partition(".")[0] if isinstance(module, str) else ""


def _is_plain_function(fn: FunctionType) -> bool:
    """Whether it is written at the top of its module or class, so that its name tells all."""
    name = fn.__code__.co_qualname
    return name == fn.__qualname__ and "<" not in name


def _is_importable(thing: Any) -> bool:
    found = sys.modules.get(thing.__module__)
    for name in thing.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is thing or thing is type(None)
