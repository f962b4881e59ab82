"""Experiments: a grid of runs, its folder, its statistics and its plots."""
