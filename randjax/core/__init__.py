"""What every method and driver shares: the algorithm base class, its state and objectives."""
