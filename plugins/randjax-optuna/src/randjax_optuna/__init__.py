"""randjax as a sampler for Optuna."""

from randjax_optuna.sampler import Sampler

__all__ = ["Sampler"]
