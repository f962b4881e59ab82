"""The conformance kit: checks that a method keeps every promise that randjax makes for it."""

from randjax.testing.suite import check_algorithm, parametrize_with_checks

__all__ = ["check_algorithm", "parametrize_with_checks"]
