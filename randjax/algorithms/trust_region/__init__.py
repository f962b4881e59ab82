"""The model-based method, and the parts of it that `auto` uses too."""

from randjax.algorithms.trust_region.method import TrustRegion

__all__ = ["TrustRegion"]
