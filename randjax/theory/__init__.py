"""Plans, optimal gains, error bounds and sample sizes, as plain functions of Python numbers."""

from randjax.theory.granichin import (
    Gains,
    KernelMoments,
    granichin_bound,
    granichin_evaluations,
    granichin_gains,
    granichin_rate,
    granichin_threshold,
    kernel_moments,
)
from randjax.theory.sample_sizes import (
    halton_bound,
    random_search_count,
    random_search_wait,
    replication_count,
)
from randjax.theory.tikhomirov import TikhomirovPlan, tikhomirov_plan

__all__ = [
    "Gains",
    "KernelMoments",
    "TikhomirovPlan",
    "granichin_bound",
    "granichin_evaluations",
    "granichin_gains",
    "granichin_rate",
    "granichin_threshold",
    "halton_bound",
    "kernel_moments",
    "random_search_count",
    "random_search_wait",
    "replication_count",
    "tikhomirov_plan",
]
