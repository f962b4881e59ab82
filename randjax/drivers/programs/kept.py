"""Compiling a function that does not depend on the objective."""

import equinox as eqx

kept = eqx.filter_jit
