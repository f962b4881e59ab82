"""A folder imports only from the folders above it, and from the registry."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "randjax"
LAYERS = [
    *("checks", "compiler", "storage", "variables", "objectives", "cache", "core", "sampling"),
    *("gradients", "theory", "algorithms", "drivers", "problems", "experiments"),
]


def imported_parts(paths):
    names = set()
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                names.update(f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                names.update(alias.name for alias in node.names)
    return {name.split(".")[1] for name in names if name.startswith("randjax.")} - {"__version__"}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_upwards(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "registry"}
    if layer == "drivers":
        allowed.remove("algorithms")
    assert imported_parts((PACKAGE / layer).glob("**/*.py")) <= allowed
