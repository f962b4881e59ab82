"""The covariance matrix adaptation evolution strategy."""

from randjax.algorithms.cma_es.method import CMAES
from randjax.algorithms.cma_es.runs import CMAESState

__all__ = ["CMAES", "CMAESState"]
