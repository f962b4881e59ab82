"""Gradient estimates from function values alone, for optax loops and stochastic approximation."""

from randjax.gradients.differentiate import grad, value_and_grad
from randjax.gradients.estimators import SPSA, Coordinate, Gaussian, Kernel, Sphere
from randjax.gradients.interface import Design, Estimator
from randjax.gradients.kernels import build_kernels
from randjax.gradients.laws import Arcsine, Discrete, Law, Signs, Uniform
from randjax.gradients.low_rank import LowRank
from randjax.gradients.report import Report
from randjax.gradients.transformation import EstimateState, estimate_gradients, spall_gain

__all__ = [
    "SPSA",
    "Arcsine",
    "Coordinate",
    "Design",
    "Discrete",
    "EstimateState",
    "Estimator",
    "Gaussian",
    "Kernel",
    "Law",
    "LowRank",
    "Report",
    "Signs",
    "Sphere",
    "Uniform",
    "build_kernels",
    "estimate_gradients",
    "grad",
    "spall_gain",
    "value_and_grad",
]
