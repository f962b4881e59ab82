"""Test problems, noise models, and `Problem`, which makes a problem of your own function."""

from randjax.problems.functions import (
    ackley,
    ellipsoid,
    griewank,
    l1_norm,
    rastrigin,
    rosenbrock,
    sphere,
)
from randjax.problems.instance import Instance
from randjax.problems.noise import (
    Alternating,
    Bias,
    Drift,
    Gaussian,
    Lognormal,
    Multiplicative,
    Noise,
    NoiseSource,
    Outliers,
    Uniform,
    parse_noise,
)
from randjax.problems.noisy import add_noise
from randjax.problems.problem import Problem, Run
from randjax.problems.suite import Suite

__all__ = [
    "Alternating",
    "Bias",
    "Drift",
    "Gaussian",
    "Instance",
    "Lognormal",
    "Multiplicative",
    "Noise",
    "NoiseSource",
    "Outliers",
    "Problem",
    "Run",
    "Suite",
    "Uniform",
    "ackley",
    "add_noise",
    "ellipsoid",
    "griewank",
    "l1_norm",
    "parse_noise",
    "rastrigin",
    "rosenbrock",
    "sphere",
]
