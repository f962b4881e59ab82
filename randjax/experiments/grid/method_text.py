"""Methods written as text: `spsa:a=0.1,0.2`, `matyas,spsa` or `restart(matyas, starts=best)`."""

import ast
import inspect
import itertools
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

from randjax import registry
from randjax.algorithms.chain import chain
from randjax.algorithms.replicate import replicate
from randjax.algorithms.restart import restart
from randjax.checks.names import unknown_name
from randjax.core.algorithm import Algorithm
from randjax.core.solver import Solver

_WRAPPERS: dict[str, Any] = {"chain": chain, "replicate": replicate, "restart": restart}
_WORDS = {"true": True, "false": False, "none": None, "inf": float("inf"), "nan": float("nan")}


class Variant(NamedTuple):
    """One method of a sweep. `swept` holds the options that tell it from the others."""

    label: str
    swept: list[str]
    method: Algorithm | Solver


def read_text(text: str) -> Iterator[Variant]:
    """Every method in `text`, with sweeps expanded."""
    depths = list(itertools.accumulate((c == "(") - (c == ")") for c in text))
    if depths and (depths[-1] or min(depths) < 0):
        raise ValueError(f"Method {text!r}: its parentheses do not match.")
    # Spaces around punctuation mean nothing. Any other must not join two numbers into one.
    tight = re.sub(r"\s*([,:=()])\s*", r"\1", re.sub(r"[\[\]]", "", text).strip())
    terms, _ = _group(_split(re.sub(r"[\s;]+", ",", tight), ","))
    for term in terms or [""]:
        yield from _expand(term)


def names_method(text: str) -> bool:
    """Whether `text` starts with the name of a method, a solver or a wrapper."""
    return _find(_head(text)) is not None


def _head(text: str) -> str:
    return re.split(r"[:(,\s]", text, maxsplit=1)[0]


def _find(typed: str) -> tuple[str, str] | None:
    """The kind and the registered spelling of a name."""
    if "=" in typed or not typed:
        return None
    for kind in ("method", "solver"):
        if name := registry.respell(kind, typed):
            return kind, name
    return ("wrapper", typed.lower()) if typed.lower() in _WRAPPERS else None


def _split(text: str, separators: str) -> list[str]:
    """The pieces between separators that stand outside all parentheses."""
    pieces, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter in separators and not depth:
            pieces.append("")
        else:
            pieces[-1] += letter
    return pieces


def _group(items: list[str], reserved: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """Sort comma-separated items into methods, and the options of the wrapper around them."""
    terms: list[str] = []
    options: list[str] = []
    open_list: list[str] | None = None  # the list whose last entry takes further values
    for item in filter(None, items):
        is_option = "=" in _head(item)
        if is_option and reserved and (item.partition("=")[0] in reserved or open_list is None):
            options.append(item)
            open_list = options
        elif open_list is not None and not _starts_method(item, open_list[-1]):
            open_list[-1] += f",{item}"
        elif is_option and terms:
            terms[-1] += f":{item}"
            open_list = terms
        else:
            terms.append(item)
            open_list = terms if len(_split(item, ":")) > 1 else None
    return terms, options


def _starts_method(item: str, before: str) -> bool:
    # After a word, as in estimator=gaussian,spsa, a method's name is one more value.
    follows_word = isinstance(_read_value(_split(before, ",:=")[-1]), str)
    return item[0].isalpha() and not follows_word and names_method(item)


def _expand(term: str, *, wrapped: bool = False) -> Iterator[Variant]:
    typed, rest = _head(term), term[len(_head(term)) :]
    if (found := _find(typed)) is None:
        if re.match(r"[-+.]?\d", typed):
            raise ValueError(
                f"{typed} stands among the methods. Write an option as spsa:a={typed}."
            )
        known = [*registry.available(), *registry.available("solver"), *_WRAPPERS]
        raise ValueError(unknown_name("method", typed, known))
    kind, name = found
    first, *later = _split(rest, ":")
    items = _split(first[1:-1], ",") if first else []
    terms: list[str] = []
    if kind == "wrapper":
        terms, items = _group(items, _wrapper_options(name))
        if not terms or (terms[1:] and name != "chain"):
            example = "random_search, matyas" if name == "chain" else "matyas"
            raise ValueError(f"Method {term!r}: write it like {name}({example}).")
    options = _read_options(term, name, ",".join(filter(None, [*items, *later])))
    for parts in itertools.product(*(_expand(inner, wrapped=True) for inner in terms)):
        for values in itertools.product(*options.values()):
            chosen = dict(zip(options, values, strict=True))
            shown = {k: f"{k}={v}" for k, v in chosen.items()}
            swept = [item for part in parts for item in part.swept]
            swept += [item for k, item in shown.items() if options[k][1:]]
            settings = {k: _read_value(v) for k, v in chosen.items()}
            if kind == "wrapper":
                label = f"{name}({', '.join([*(part.label for part in parts), *shown.values()])})"
                yield Variant(label, swept, _wrap(name, parts, settings))
                continue
            label = f"{name}{':' if shown else ''}{','.join(shown.values())}"
            if kind == "solver" and not wrapped:
                yield Variant(label, swept, registry.lookup(kind, name).replace(**settings))
            else:
                yield Variant(label, swept, registry.make(name, **settings))


def _wrapper_options(name: str) -> list[str]:
    return list(inspect.signature(_WRAPPERS[name]).parameters)[1:]


def _wrap(name: str, parts: tuple[Variant, ...], settings: dict[str, Any]) -> Algorithm:
    for option in settings.keys() - _wrapper_options(name):
        raise TypeError(f"{name}: {unknown_name('option', option, _wrapper_options(name))}")
    return _WRAPPERS[name](*(part.method for part in parts), **settings)


def _read_options(term: str, name: str, text: str) -> dict[str, list[str]]:
    """Each option's values in `a=1,2,b=3`."""
    options: dict[str, list[str]] = {}
    values = None
    for item in _split(text, ",") if text else []:
        option, _, value = item.rpartition("=")
        if option in options:
            raise ValueError(f"Method {term!r} gives {option} twice. List values: {option}=1,2.")
        if option:
            values = options[option] = []
        if values is None or not value:
            raise ValueError(f"Method {term!r}: write options as {name}:option=value,other=value.")
        values.append(value)
    return options


def _read_value(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (SyntaxError, ValueError):
        return _WORDS.get(text.lower(), text)
