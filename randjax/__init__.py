"""Gradient-free minimisation of noisy functions in JAX."""

import time

import lazy_loader

# The public names are listed in __init__.pyi and load on first use, so that the command line
# starts without JAX and a plain run without pandas or matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__version__ = "0.1.0"
_IMPORTED_AT = time.time()
