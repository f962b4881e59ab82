"""The default method."""

from randjax.algorithms.cma_es import CMAES


class Auto(CMAES):
    """The default method: for now, CMA-ES with restarts."""
