"""Reading the noise models of an experiment."""

import re
from collections.abc import Iterable, Mapping
from typing import TypeAlias

from randjax.experiments.grid.cells import NO_NOISE
from randjax.experiments.grid.labels import labelled
from randjax.problems import Noise, parse_noise

_OneNoise: TypeAlias = str | Noise | None
Noises: TypeAlias = _OneNoise | Iterable[_OneNoise] | Mapping[str, _OneNoise]


def read_noises(noises: Noises, stored: Mapping[str, str | None]) -> dict[str, Noise | None]:
    """Every noise model by its label.

    `stored` has the labels and descriptions in a folder. Its spelling of a model wins, so that
    "gaussian:.1" continues "gaussian:0.1".
    """
    spellings = {text: label for label, text in reversed(list(stored.items()))}
    found: dict[str, Noise | None] = {}
    for label, given in labelled("noise", noises):
        model = parse_noise(given)
        text = describe_noise(model)
        if label is None:
            typed = "".join(given.lower().split()) if isinstance(given, str) else label_of(text)
            label = spellings.setdefault(text, typed)
        if label in found:
            raise ValueError(f"noise has {label} twice. Drop one.")
        found[label] = model
    return found


def describe_noise(model: Noise | None) -> str | None:
    """What the manifest records of a noise model: its text, with every parameter."""
    return None if model is None else str(model)


def label_of(text: str | None) -> str:
    """A description as people would write it: "gaussian:0.1" for "gaussian:sigma=0.1"."""
    return NO_NOISE if text is None else re.sub(r"(?<=:)\w+=|\.0\b|:$", "", text)
