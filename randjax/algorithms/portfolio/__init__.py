"""Several methods that take turns, by the progress that each is measured to make."""

from randjax.algorithms.portfolio.method import Portfolio, portfolio

__all__ = ["Portfolio", "portfolio"]
