"""Each stage imports only from those before it, and no modules import each other in a circle."""

import ast
import graphlib
import importlib
from pathlib import Path

import randjax

ROOT = Path(randjax.__file__).parents[1]
STAGES = ["grid", "running", "storage", "analysis", "presentation", "plots", "results", "compare"]


def imports():
    """Those inside functions and those made only for type checkers count too."""
    files = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path
        for path in ROOT.glob("randjax/experiments/**/[!_]*.py")
    }
    graph = {}
    for module, path in files.items():
        named = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                named |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
            elif isinstance(node, ast.Import):
                named |= {alias.name for alias in node.names}
        graph[module] = named & files.keys()
    return graph


def test_there_is_no_circle():
    graph = imports()
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert len(order) == len(graph) > 20


def test_a_stage_imports_only_earlier_ones():
    def stage(module):
        return STAGES.index(module.split(".")[2])

    assert [(a, b) for a, used in imports().items() for b in used if stage(b) > stage(a)] == []


def test_the_released_modules_keep_their_paths():
    homes = {"compare": "compare", "Results": "results", "load": "results"}
    for name, home in homes.items():
        module = importlib.import_module(f"randjax.experiments.{home}")
        assert getattr(module, name) is getattr(randjax, name)
    assert importlib.import_module("randjax.experiments.plots") is randjax.plots
