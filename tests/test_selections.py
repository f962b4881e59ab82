"""The lists of tests for the quick run and for the oldest dependencies keep up with the suite."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def selected(listing):
    """The path of each entry, and its test function if it names one."""
    return re.findall(r'^[ "]*((?:tests|plugins)/[\w/.-]+)(?:::(\w+))?', read(listing), re.M)


def read(path):
    return (ROOT / path).read_text("utf-8")


@pytest.mark.parametrize("listing", ["tests/quick.txt", ".ci/lower-bounds"])
def test_every_listed_test_exists(listing):
    entries = selected(listing)
    assert len(entries) > 10
    for path, function in entries:
        assert (ROOT / path).exists(), path
        assert not function or f"def {function}(" in read(path), f"{path}::{function}"


def test_the_quick_run_touches_every_folder():
    files = [*ROOT.glob("tests/**/test_*.py"), *ROOT.glob("plugins/*/tests/test_*.py")]
    paths = [ROOT / path for path, _ in selected("tests/quick.txt")]
    touched = {path if path.is_dir() else path.parent for path in paths}
    assert {file.parent for file in files} - touched == set()
