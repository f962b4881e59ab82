"""A folder imports only from the folders above it, and from the registry."""

import ast
from collections import defaultdict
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


def private_names(tree):
    """The names with a leading underscore that a file uses, and all the names that it defines."""
    used, defined = set(), set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            (defined if isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.keyword) and node.arg:
            used.add(node.arg)
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("randjax"):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
    return {name for name in used if name.startswith("_") and not name.endswith("__")}, defined


def test_no_folder_uses_the_private_names_of_another():
    used, defined = defaultdict(set), defaultdict(set)
    for path in PACKAGE.glob("*/**/*.py"):
        folder = path.relative_to(PACKAGE).parts[0]
        uses, definitions = private_names(ast.parse(path.read_text()))
        used[folder] |= uses
        defined[folder] |= definitions
    # A name that no folder defines is another library's, and so is a named tuple's `_replace`.
    ours = set().union(*defined.values()) - {"_replace"}
    borrowed = {folder: (names & ours) - defined[folder] for folder, names in used.items()}
    assert {folder: names for folder, names in borrowed.items() if names} == {}
