"""Another import path for `randjax.Number`, `randjax.number`, `randjax.option`."""

from randjax.checks.fields import Number, number, option

__all__ = ["Number", "number", "option"]
