"""Another import path for `randjax.Choice`, `randjax.Integer`, `randjax.Real`."""

from randjax.variables.markers import Choice, Integer, Real

__all__ = ["Choice", "Integer", "Real"]
