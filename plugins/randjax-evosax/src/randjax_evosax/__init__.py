"""evosax's strategies and BBOB functions, as a randjax plugin. Use them by their names."""

RANDJAX_INTERFACE = 1
