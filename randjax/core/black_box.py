"""Another import path for `randjax.BlackBox`."""

from randjax.objectives.black_box import BlackBox

__all__ = ["BlackBox"]
