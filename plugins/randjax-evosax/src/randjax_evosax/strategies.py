"""One `Algorithm` class for each evosax strategy, under evosax's name, made on first use.

Its options are read from the strategy's constructor and from its `Params`.
"""

import dataclasses
import functools
import inspect
import sys
from typing import Any

import evosax.algorithms

import randjax
from randjax_evosax import completed
from randjax_evosax.adapter import OPTIMIZERS, SHAPINGS, Strategy
from randjax_evosax.recipes import RECIPES, Recipe

__all__ = list(RECIPES)

# Arrays and networks that evosax derives from the population's size or loads.
_DERIVED = {"params", "weights", "weights_hat"}


def __getattr__(name: str) -> type[Strategy]:
    if name not in RECIPES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _strategy_class(name)


@functools.cache
def _strategy_class(name: str) -> type[Strategy]:
    wrapped = getattr(completed, name, None) or getattr(evosax.algorithms, name)
    recipe = RECIPES[name]
    options = _options(wrapped, recipe)
    namespace = {
        "__module__": __name__,
        "__qualname__": name,
        "__doc__": f"{recipe.summary}\n\nevosax's `{name}`. Options: {', '.join(options)}.",
        "__annotations__": dict.fromkeys(options, Any),
        "wrapped": wrapped,
        "recipe": recipe,
        # Revision 1 ran the completed strategies as evosax has them.
        "revision": 2 if hasattr(completed, name) else 1,
    }
    metaclass: Any = type(Strategy)
    return metaclass(name, (Strategy,), namespace | options)


def _options(wrapped: type, recipe: Recipe) -> dict[str, Any]:
    options = {}
    for field in dataclasses.fields(_params_class(wrapped)):
        if isinstance(default := recipe.defaults.get(field.name), bool):
            options[field.name] = randjax.option(default)
        elif field.name not in _DERIVED:
            options[field.name] = randjax.number(default)
    accepted = inspect.signature(wrapped).parameters
    for name, parameter in accepted.items():
        default = recipe.defaults.get(name, parameter.default)
        if isinstance(default, bool):
            options[name] = randjax.option(default)
        elif isinstance(default, int):
            options[name] = randjax.option(default, at_least=1)
    if "std_init" in options or "std_schedule" in accepted:
        options["std_init"] = randjax.number(recipe.defaults.get("std_init"), above=0)
    if "std_schedule" in accepted or recipe.family == "gradient":
        options["decay"] = randjax.number(None, at_least=0)
    if recipe.family == "gradient":
        options["optimizer"] = randjax.option("adam", choices=tuple(OPTIMIZERS))
        options["learning_rate"] = randjax.number(0.3, above=0)
        options["fitness_shaping"] = randjax.option("centered_rank", choices=tuple(SHAPINGS))
    elif "optimizer" in accepted:
        options["learning_rate"] = randjax.number(1.0, above=0)
    return options


def _params_class(wrapped: type) -> Any:
    modules = (sys.modules[base.__module__] for base in wrapped.__mro__)
    return next(module.Params for module in modules if hasattr(module, "Params"))
