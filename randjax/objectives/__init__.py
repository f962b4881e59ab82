"""Calling the user's objective: traced by JAX, or as a `BlackBox` here or on workers."""
