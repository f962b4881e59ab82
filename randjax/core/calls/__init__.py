"""Calling a `BlackBox`: in this thread, on an executor, or on worker processes."""
