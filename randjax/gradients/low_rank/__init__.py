"""Low-rank perturbations, and running an unmodified loss on them without copying its weights."""

from randjax.gradients.low_rank.estimator import LowRank

__all__ = ["LowRank"]
