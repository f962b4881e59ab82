"""Gradient estimates from function values alone, for optax loops and stochastic approximation."""

from randjax.gradients.differentiate import grad, value_and_grad
from randjax.gradients.estimators import SPSA, Coordinate, Estimator, Gaussian, Kernel, Sphere
from randjax.gradients.kernels import build_kernels
from randjax.gradients.laws import Arcsine, Discrete, Law, Signs, Uniform
from randjax.gradients.transformation import EstimateState, estimate_gradients, spall_gain

__all__ = [
    "SPSA",
    "Arcsine",
    "Coordinate",
    "Discrete",
    "EstimateState",
    "Estimator",
    "Gaussian",
    "Kernel",
    "Law",
    "Signs",
    "Sphere",
    "Uniform",
    "build_kernels",
    "estimate_gradients",
    "grad",
    "spall_gain",
    "value_and_grad",
]
