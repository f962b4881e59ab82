"""Workarounds for XLA and its CPU runtime. Each says what goes wrong without it."""
