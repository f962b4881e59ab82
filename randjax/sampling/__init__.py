"""Random and quasi-random draws that stay fast under `jax.vmap`."""

from randjax.sampling.draws import fold_in, normal, rademacher, split, uniform

__all__ = ["fold_in", "normal", "rademacher", "split", "uniform"]
