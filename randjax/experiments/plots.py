"""Plots of an experiment. Each draws on `ax`, or on a new figure, and returns the axes.

A method has the same colour and marker in every plot. `problem`, `dim` and `noise` may be left
out where the experiment has only one, or where the plot pools them. `methods` picks some labels.
"""

from randjax.experiments.presentation.charts import convergence, cost, paths, recorded
from randjax.experiments.presentation.pooled_charts import (
    data_profile,
    performance_profile,
    ranking,
    targets,
)

__all__ = [
    "convergence",
    "cost",
    "data_profile",
    "paths",
    "performance_profile",
    "ranking",
    "recorded",
    "targets",
]
