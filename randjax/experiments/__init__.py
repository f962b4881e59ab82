"""Grids of runs: execution, storage, statistics and plots."""
