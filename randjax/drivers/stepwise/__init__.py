"""The stepwise loop: Python calls the compiled step, and an evaluator gives it values."""
