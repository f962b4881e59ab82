"""Drop-in versions of `jax.random`'s draws."""

from jax.random import fold_in, normal, rademacher, split, uniform  # noqa
