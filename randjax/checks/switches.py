"""The environment variables that turn an optimisation off."""

import os

_ON, _OFF = ("", "1", "on", "true", "yes"), ("0", "off", "false", "no")


def is_on(variable: str) -> bool:
    """Whether the optimisation is on, as it is unless `variable` says otherwise."""
    setting = os.environ.get(variable, "")
    word = setting.strip().lower()
    if word not in _ON + _OFF:
        raise ValueError(f"The environment variable {variable} must be 0 or 1, got {setting!r}.")
    return word in _ON
