"""Storing the runs: a folder with a manifest and a file for each cell."""
