"""Stochastic approximation, in parts.

`loop` holds the options that the three methods share, and picks one of three kinds of step:

- `papers`: the published formula, when the user gives the gain.
- `fitted`: the gain and the radius follow the objective, by the rules in `calibration`.
- `scaled`: fitted steps after a search for each coordinate's unit (`units`), for `spsa` alone.
"""
