"""Experiments: a grid of runs, its folder, its statistics and its plots."""

import lazy_loader

# matplotlib loads only when `randjax.plots` is used.
__getattr__, __dir__, __all__ = lazy_loader.attach(__name__, submodules=["plots"])
