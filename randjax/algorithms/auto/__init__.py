"""The default method."""

from randjax.algorithms.auto.method import Auto
from randjax.algorithms.warm_up import WarmUpState as AutoState

__all__ = ["Auto", "AutoState"]
