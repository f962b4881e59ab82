"""What every method and driver shares: the base classes, the state and the result."""
