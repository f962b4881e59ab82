"""Stochastic approximation, in parts.

`loop` joins a method's options to one kind of `Steps`: those of the `papers`, or `fitted` ones,
whose arithmetic is in `calibration`. Both place their `probes` in the same way. With no
`scale`, `spsa` takes `scaled` steps: fitted ones, after a search for its `units`.
"""
