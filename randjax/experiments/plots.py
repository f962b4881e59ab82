"""Plots of an experiment. Each draws on `ax`, or on a new figure, and returns the axes.

A method has the same colour and marker in every plot. `problem` and `dim` may be left out where
the experiment has only one, and `methods` picks some of the labels.
"""

from randjax.experiments.presentation.charts import convergence, cost, paths, targets

__all__ = ["convergence", "cost", "paths", "targets"]
