"""`minimize` and `Study`, and the two loops that run a method on an objective."""
