"""What each evosax strategy needs to work on a problem that it has not been tuned for."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How to run one strategy.

    Attributes:
        summary: Its line in `randjax list`.
        family: A "distribution" adapts its own spread. A "gradient" strategy feeds an optax
            optimiser. A "population" starts from evaluated points.
        defaults: Options that differ from evosax's own.
        least_population: The smallest default population.
        dense: It holds a d × d matrix.
        finite_values: It does arithmetic on values, so an infinite one must be replaced.
        least_dim: The fewest dimensions in which its formulas hold.
        eager_setup: Its constructor or its default parameters cannot be traced.
        value_at_mean: The field of its state with the value of its mean, if it measures that.
        unread: Parameters that evosax declares and never reads.
    """

    summary: str
    family: Literal["distribution", "gradient", "population"] = "distribution"
    defaults: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    least_population: int = 8
    dense: bool = False
    finite_values: bool = False
    least_dim: int = 1
    eager_setup: bool = False
    value_at_mean: str | None = None
    unread: tuple[str, ...] = ()


# These two split an unrolled computation into pieces. An objective is one whole piece.
_WHOLE_UNROLL = {"T": 1, "K": 1}

RECIPES = {
    "ARS": Recipe("Augmented random search.", "gradient"),
    "ASEBO": Recipe(
        "Gradient estimates in an adaptive active subspace.",
        "gradient",
        dense=True,
        unread=("grad_decay",),
    ),
    "CMA_ES": Recipe("Covariance matrix adaptation.", dense=True),
    "CMAAnchoredLES": Recipe(
        "Separable CMA-ES with learned corrections.",
        defaults={"std_init": 1.0},
        finite_values=True,
        eager_setup=True,
    ),
    "CR_FM_NES": Recipe("Cost-reduced fast-moving natural evolution strategy.", unread=("h_inv",)),
    "DifferentialEvolution": Recipe(
        "Differential evolution.",
        "population",
        {"elitism": False, "crossover_rate": 0.7, "differential_weight": 0.6},
        least_population=20,
    ),
    "DiscoveredES": Recipe("The update rule distilled from a learned evolution strategy."),
    "ESMC": Recipe("Antithetic gradient estimates against a baseline at the mean.", "gradient"),
    "GESMR_GA": Recipe(
        "A genetic algorithm with group elite selection of mutation rates.",
        "population",
        {"num_groups": 4},
        least_population=16,
    ),
    "GradientlessDescent": Recipe(
        "The best of steps at a ladder of radii.",
        defaults={"radius_max": 1.0, "radius_min": 1e-6, "radius_decay": 1.0},
        least_population=12,
        value_at_mean="best_fitness_shaped",
    ),
    "GuidedES": Recipe("Gradient estimates that favour the span of the latest steps.", "gradient"),
    "HillClimbing": Recipe(
        "Gaussian steps from the best point.", value_at_mean="best_fitness_shaped"
    ),
    "iAMaLGaM_Full": Recipe("Incremental AMaLGaM with a full covariance matrix.", dense=True),
    "iAMaLGaM_Univariate": Recipe("Incremental AMaLGaM with a diagonal covariance matrix."),
    "LearnedES": Recipe(
        "An evolution strategy whose update is a trained network.",
        least_population=16,
        finite_values=True,
    ),
    "LearnedGA": Recipe(
        "A genetic algorithm whose operators are trained networks.",
        "population",
        least_population=16,
        finite_values=True,
        unread=("crossover_rate",),
    ),
    "LM_MA_ES": Recipe(
        "Limited-memory matrix adaptation, for many dimensions.", least_dim=12, eager_setup=True
    ),
    "MA_ES": Recipe("Matrix adaptation, with no eigendecomposition.", dense=True),
    "MR15_GA": Recipe("A genetic algorithm with the one-fifth success rule.", "population"),
    "NoiseReuseES": Recipe(
        "Gradient estimates that can reuse their perturbations.", "gradient", _WHOLE_UNROLL
    ),
    "Open_ES": Recipe("OpenAI's antithetic gradient estimates on ranks.", "gradient"),
    "PersistentES": Recipe(
        "Gradient estimates that can accumulate their perturbations.", "gradient", _WHOLE_UNROLL
    ),
    "PGPE": Recipe("Policy gradients with parameter-based exploration.", "gradient"),
    "PSO": Recipe(
        "Particle swarm optimisation.",
        "population",
        {"inertia_coeff": 0.8, "cognitive_coeff": 1.8, "social_coeff": 0.8},
        least_population=40,
    ),
    "SAMR_GA": Recipe(
        "A genetic algorithm with self-adapting mutation rates.",
        "population",
        least_population=16,
        unread=("std_best_limit",),
    ),
    "Sep_CMA_ES": Recipe("CMA-ES with a diagonal covariance matrix."),
    "SimpleES": Recipe("A Gaussian refitted to the best points."),
    "SimpleGA": Recipe(
        "Truncation selection with Gaussian mutation.", "population", least_population=16
    ),
    "SimulatedAnnealing": Recipe(
        "Gaussian steps accepted by the Metropolis rule.",
        defaults={"temperature_init": 0.02, "temperature_decay": 0.9, "temperature_limit": 1e-12},
        value_at_mean="fitness",
    ),
    "SNES": Recipe("Separable natural evolution strategy."),
    "xNES": Recipe("Exponential natural evolution strategy.", dense=True),
}
