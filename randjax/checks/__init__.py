"""Checking what users pass: hyperparameters, names, keys and environment variables."""
