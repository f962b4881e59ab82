"""The default method."""

from randjax.algorithms.auto.method import Auto, AutoState

__all__ = ["Auto", "AutoState"]
