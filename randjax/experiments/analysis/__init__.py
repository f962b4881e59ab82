"""Analysing the runs: statistics, and the tables that hold them."""
