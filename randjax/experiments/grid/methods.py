"""Reading the methods of an experiment: names, options, sweeps and labels."""

import ast
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, TypeAlias

from randjax import registry
from randjax.core.algorithm import Algorithm
from randjax.core.fingerprint import describe_fields, describe_value

Methods: TypeAlias = str | Algorithm | Iterable[str | Algorithm] | Mapping[str, str | Algorithm]

_WORDS = {"true": True, "false": False, "none": None, "inf": float("inf"), "nan": float("nan")}
# Commas and colons separate items, except within the parentheses of a vector.
_SEPARATOR = re.compile(r"[,:](?![^()]*\))")


def read_methods(methods: Methods) -> dict[str, Algorithm]:
    """Every method by its label, with sweeps expanded."""
    found: dict[str, Algorithm] = {}
    for given_label, method in labelled("methods", methods):
        for label, algorithm in _expand(method, given_label):
            if label in found:
                raise ValueError(
                    f"Two methods have the label {label!r}. Drop one, or give methods as a "
                    "mapping from labels."
                )
            found[label] = algorithm
    return found


def labelled(argument: str, items: Any) -> list[tuple[str | None, Any]]:
    """One item, a list or a mapping, as pairs of a label, if given, and an item."""
    pairs: list[tuple[str | None, Any]]
    if isinstance(items, Mapping):
        for label in items:
            if not (isinstance(label, str) and label.strip() and label.isprintable()):
                raise ValueError(f"{argument}: a label must be one line of text, got {label!r}.")
        pairs = list(items.items())
    elif isinstance(items, Iterable) and not isinstance(items, str):
        pairs = [(None, item) for item in items]
    else:
        pairs = [(None, items)]
    if not pairs:
        raise ValueError(f"{argument} is empty; give at least one.")
    return pairs


def describe_method(algorithm: Algorithm) -> dict[str, Any]:
    """What the manifest records of a method."""
    return {"class": type(algorithm).__name__, **describe_fields(algorithm)}


def _expand(method: Any, label: str | None) -> Iterator[tuple[str, Algorithm]]:
    if isinstance(method, Algorithm):
        yield label or _label_of(method), method
        return
    if not isinstance(method, str):
        hint = f" Call it first: {method.__name__}()." if isinstance(method, type) else ""
        raise TypeError(f"A method must be a name or an Algorithm, got {method!r}.{hint}")
    name, options = _parse(method)
    for values in itertools.product(*options.values()):
        chosen = dict(zip(options, values, strict=True))
        algorithm = registry.make(name, **{k: _read_value(v) for k, v in chosen.items()})
        # A label that the user gave needs only the options that tell its variants apart.
        shown = ",".join(f"{k}={v}" for k, v in chosen.items() if not label or options[k][1:])
        yield f"{label or name}{':' if shown else ''}{shown}", algorithm


def _parse(text: str) -> tuple[str, dict[str, list[str]]]:
    """Split `name:a=1,2,b=3` into the name and each option's values."""
    name, _, rest = "".join(text.split()).partition(":")
    options: dict[str, list[str]] = {}
    values = None
    for item in _SEPARATOR.split(re.sub(r"[\[\]]", "", rest)) if rest else []:
        option, _, value = item.rpartition("=")
        if option in options:
            raise ValueError(f"Method {text!r} gives {option} twice. List values: {option}=1,2.")
        if option:
            values = options[option] = []
        if values is None or not value:
            raise ValueError(f"Method {text!r}: write options as {name}:option=value,other=value.")
        values.append(value)
    return name, options


def _read_value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return _WORDS.get(text.lower(), text)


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
