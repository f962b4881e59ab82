"""The loops that run a method on an objective."""
