"""Random and quasi-random draws that stay fast under `jax.vmap`."""

from randjax.sampling.draws import normal, rademacher, uniform
from randjax.sampling.halton import halton
from randjax.sampling.keys import fold_in, split

__all__ = ["fold_in", "halton", "normal", "rademacher", "split", "uniform"]
