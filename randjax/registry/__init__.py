"""Methods, problems and other parts by name, found through entry points and loaded on first use."""

from randjax.registry.entry_points import INTERFACE_VERSION, PluginError
from randjax.registry.listing import Description, describe
from randjax.registry.names import available, build, lookup, make, read_method, register, respell

__all__ = [
    "INTERFACE_VERSION",
    "Description",
    "PluginError",
    "available",
    "build",
    "describe",
    "lookup",
    "make",
    "read_method",
    "register",
    "respell",
]
