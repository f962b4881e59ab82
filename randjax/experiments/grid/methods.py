"""Reading the methods of an experiment: their labels, and what identifies them."""

import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from randjax import registry
from randjax.core.algorithm import Algorithm
from randjax.core.hooks import revisions
from randjax.core.solver import Solver
from randjax.experiments.grid.labels import labelled
from randjax.experiments.grid.method_text import read_text
from randjax.storage.fingerprint import describe_code, describe_fields, describe_value

Method: TypeAlias = Algorithm | Solver
_Labelled: TypeAlias = Mapping[str, str | Method]
Methods: TypeAlias = str | Method | _Labelled | Iterable[str | Method | _Labelled]


def read_methods(methods: Methods) -> dict[str, Method]:
    """Every method by its label, with sweeps expanded."""
    found: dict[str, Method] = {}
    for given_label, method in labelled("methods", methods):
        for label, algorithm in _expand(method, given_label):
            if label in found:
                raise ValueError(
                    f"Two methods have the label {label!r}. Drop one, or give methods as a "
                    "mapping from labels."
                )
            found[label] = algorithm
    return found


def describe_method(method: Method) -> dict[str, Any]:
    """What the manifest records of a method's settings."""
    if isinstance(method, Algorithm):
        return {"class": type(method).__name__, **describe_fields(method)}
    loop = describe_code(method.solve) if method.revision is None else method.name
    options = method.options | {"replications": method.replications}
    return {"class": "Solver", "solve": loop, **describe_value(options)}


def describe_revisions(method: Method) -> dict[str, Any]:
    """The revision of a method and of each one that it wraps, by class."""
    return (
        {**revisions(method)} if isinstance(method, Algorithm) else {"Solver": method.revision or 1}
    )


def _expand(method: Any, label: str | None) -> Iterator[tuple[str, Method]]:
    if isinstance(method, Algorithm):
        yield label or _label_of(method), method
    elif isinstance(method, Solver):
        yield label or method.name, method
    elif isinstance(method, str):
        for own, swept, variant in read_text(method):
            # A label that the user gave needs only the options that tell its variants apart.
            yield (f"{label}{':' if swept else ''}{','.join(swept)}" if label else own), variant
    else:
        hint = ""
        if isinstance(method, type):
            hint = f" Call it first: {method.__name__}()."
        elif callable(method):
            hint = " Wrap a loop solve(fn, x0) in randjax.Solver."
        raise TypeError(f"A method must be a name, an Algorithm or a Solver, got {method!r}.{hint}")


def _label_of(algorithm: Algorithm) -> str:
    """The text that would make `algorithm`, or for a wrapper something like its call."""
    inner, options = [], []
    for field in dataclasses.fields(algorithm):
        value = getattr(algorithm, field.name)
        parts = value if isinstance(value, list | tuple) else [value]
        if parts and all(isinstance(part, Algorithm) for part in parts):
            inner += [_label_of(part) for part in parts]
        elif field.default is not dataclasses.MISSING and (
            describe_value(value) != describe_value(field.default)
        ):
            options.append(f"{field.name}={_spell(value)}")
    name = _name_of(type(algorithm))
    if inner:
        return f"{name}({', '.join(inner + options)})"
    return f"{name}{':' if options else ''}{','.join(options)}"


def _name_of(kind: type) -> str:
    name = kind.__name__.strip("_")
    for registered in registry.available():
        if registered.replace("_", "") == name.lower():
            return registered
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def _spell(value: Any) -> str:
    if callable(value):
        return getattr(value, "__name__", type(value).__name__).strip("<>")
    plain = describe_value(value)
    if isinstance(plain, list):
        return f"({','.join(map(_spell, plain))})"
    return str(plain).removesuffix(".0")
