from importlib import metadata

import pytest

import randjax
from randjax.testing import parametrize_with_checks

BUILT_IN = sorted(
    metadata.distribution("randjax").entry_points.select(group="randjax.algorithms").names
)


@parametrize_with_checks(BUILT_IN)
def test_conformance(check):
    check()


@pytest.mark.parametrize("name", BUILT_IN)
def test_one_dimension_is_not_refused(name):
    """The kit would accept a refusal, and skip its check."""
    assert randjax.make(name).check(1) is None
