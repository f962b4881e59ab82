"""Other libraries' optimisers as randjax solvers. Each library has a module, imported on use."""

RANDJAX_INTERFACE = 1
