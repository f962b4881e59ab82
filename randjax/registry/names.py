"""From a name to the part that it stands for."""

import dataclasses
import functools
import importlib
import inspect
import re
from typing import TYPE_CHECKING, Any

from randjax.checks.names import unknown_name
from randjax.registry.entry_points import PluginError, find_claims, find_conflict, load
from randjax.registry.kinds import KINDS, kind_of

if TYPE_CHECKING:
    from randjax.core.algorithm import Algorithm

registered: dict[str, dict[str, Any]] = {kind: {} for kind in KINDS}


def available(kind: str = "method") -> list[str]:
    """The names of one kind of part. Imports no plugin.

    Args:
        kind: "method", "solver", "problem", "suite", "noise" or "estimator".
    """
    find_claims.cache_clear()
    return sorted(find_claims(kind).keys() | registered[kind].keys())


def respell(kind: str, typed: str) -> str | None:
    """The one name that `typed` is, apart from its case, dashes and underscores."""
    names = find_claims(kind).keys() | registered[kind].keys()
    if typed in names:
        return typed

    def letters(name: str) -> str:
        return re.sub(r"[-–_\s]", "", name.casefold())

    matches = [name for name in available(kind) if letters(name) == letters(typed)]
    return matches[0] if len(matches) == 1 else None


def make(name: str, /, **options: Any) -> "Algorithm":
    """Build the method registered as `name`, with its hyperparameters."""
    return build("method", name, **options)


def build(kind: str, name: str, /, **options: Any) -> Any:
    """Build the method, noise model or estimator registered as `name`, with its options."""
    factory = lookup(kind, name)
    is_built = KINDS[kind].is_instance(factory)
    parameters = inspect.signature(type(factory) if is_built else factory).parameters
    if all(parameter.kind is not parameter.VAR_KEYWORD for parameter in parameters.values()):
        for option in options.keys() - parameters.keys():
            raise TypeError(f"{name}: {unknown_name('option', option, parameters)}")
    if is_built:
        return dataclasses.replace(factory, **options) if options else factory
    source = f"{kind} {name!r} from {origin_of(kind, name)}"
    try:
        part = factory(**options)
    except Exception as error:
        error.add_note(f"randjax was making the {source}.")
        raise
    if not KINDS[kind].is_instance(part):
        raise PluginError(f"The {source} gave {part!r}, not {KINDS[kind].noun}.")
    return part


def read_method(method: Any) -> "Algorithm":
    """The method that a user gave, by name or as an object."""
    from randjax.core.algorithm import Algorithm

    if isinstance(method, str):
        return make(method)
    if isinstance(method, Algorithm):
        return method
    hint = f" Call it first: {method.__name__}()." if isinstance(method, type) else ""
    if isinstance(method, list | tuple):
        hint = " To run several in turn, write chain(first, second)."
    raise TypeError(f"method must be a registered name or an Algorithm, got {method!r}.{hint}")


def register(name: str, entry: Any = None, *, replace: bool = False) -> Any:
    """Give a part a name in this process, as in a notebook. Returns `entry`.

    With no `entry` it is a decorator. Registering a name again replaces it, so a cell can rerun.

    Args:
        name: No spaces, commas, colons, brackets or `=`, which the command line gives a meaning.
        entry: An `Algorithm`, its class or a function that makes one; a `Noise` or an
            `Estimator`, or its class; or a `Solver`, `Problem` or `Suite` object.
        replace: Allow a name that an installed plugin has. Built-in names cannot be replaced.
    """
    if not isinstance(name, str):
        raise TypeError(f"The name comes first, as in register('mine', Mine); got {name!r}.")
    if not re.fullmatch(r"[^\s,:=()\[\]]+", name):
        raise ValueError(f"name must be text without spaces or any of ,:=()[]; got {name!r}.")
    if entry is None:
        return functools.partial(register, name, replace=replace)
    kind = kind_of(entry)
    if kind is None:
        nouns = ", ".join(known.noun for known in KINDS.values())
        raise TypeError(f"entry must be one of: {nouns}. Got {entry!r}.")
    for claim in find_claims(kind).get(name, []):
        if claim.built_in:
            raise ValueError(f"{name!r} is a built-in {kind}. Choose another name.")
        if not replace and name not in registered[kind]:
            raise ValueError(
                f"{claim.origin} already provides the {kind} {name!r}. Choose another name, or "
                "pass replace=True."
            )
    registered[kind][name] = entry
    return entry


def lookup(kind: str, name: str) -> Any:
    """Import and return the entry of this kind that is registered as `name`.

    Raises:
        ValueError: No such name exists.
        PluginError: Its plugin is broken or too new, or two plugins claim the name.
    """
    if not isinstance(name, str):
        raise TypeError(f"The name of a {kind} must be text, got {name!r}.")
    if name not in find_claims(kind) and name not in registered[kind]:
        importlib.invalidate_caches()  # It may have been installed since the last look.
        if name not in (names := available(kind)):
            if kind == "method" and name in available("solver"):
                raise ValueError(
                    f"{name!r} is an outside solver, which only compare runs. Use one of "
                    "randjax.available() here."
                )
            raise ValueError(unknown_name(kind, name, names))
    if name in registered[kind]:
        return registered[kind][name]
    claims = find_claims(kind)[name]
    if conflict := find_conflict(kind, claims[0], claims):
        raise PluginError(conflict)
    return load(kind, claims[0])


def origin_of(kind: str, name: str) -> str:
    return "register()" if name in registered[kind] else find_claims(kind)[name][0].origin
