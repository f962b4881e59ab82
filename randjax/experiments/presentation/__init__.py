"""Presenting the runs: plots, the report and exported tables."""
