import functools

import numpy as np
import pytest
from matplotlib import pyplot

import randjax
from randjax.experiments.grid.cells import Cell, Runs

# One shape for most tests, so that they share compiled programs.
SMALL = {"dims": 2, "seeds": 12, "budget": 60, "history": 8, "noise": "gaussian:0.1"}


@pytest.fixture(scope="session")
def small():
    return functools.partial(randjax.compare, **SMALL)


@pytest.fixture
def no_plot(monkeypatch):
    """Drawing a folder's plot takes longer than a small experiment."""
    monkeypatch.setattr("randjax.experiments.compare._draw", lambda results, path: None)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def fabricate():
    """Results with chosen scores: a mapping from a `Cell`'s fields to seeds × marks."""

    def make(scores, marks, *, optimum_known=True):
        cells = {}
        for cell, given in scores.items():
            runs = Runs.pending(np.arange(len(given), dtype=np.int32), len(marks), cell[2], float)
            runs.status[:], runs.spent[:], runs.value[:] = 0, marks[-1], given
            if optimum_known:
                runs.regret[:] = given
            cells[Cell(*cell)] = runs
        problems = {cell.problem: {} for cell in cells}
        for cell in cells:
            problems[cell.problem][str(cell.dim)] = {}
        manifest = {
            "settings": {"budget": marks[-1], "noise": None, "evaluations": list(marks)},
            "methods": {cell.method: {} for cell in cells},
            "revisions": {cell.method: {} for cell in cells},
            "problems": problems,
            "noises": {cell.noise: None for cell in cells},
            "sessions": [],
        }
        return randjax.Results(manifest, cells)

    return make
