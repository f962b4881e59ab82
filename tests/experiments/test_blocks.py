"""Blocks of runs share programs, outlive the process and fill the cores, and no number changes."""

import os
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax import problems
from randjax.compiler.blas import has_batched_lapack
from randjax.experiments.running import block, execution, program
from randjax.problems.functions import Family

BUILT_IN = [p for p in vars(problems).values() if isinstance(p, randjax.Problem)]


@pytest.fixture
def traces(monkeypatch, tmp_path):
    """The blocks that are traced from now on, starting with an empty cache."""
    seen, run_trial = [], block.run_trial
    monkeypatch.setattr(block, "run_trial", lambda *a, **k: seen.append(1) or run_trial(*a, **k))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    jax.clear_caches()
    return seen


def test_a_family_makes_the_instances_of_its_members():
    key, x = jax.random.key(3), np.float32([0.3, -1, 2])

    def summary(instance):
        return *instance.x0, *instance.bounds, instance.regret(x), instance.distance(x)

    assert len(BUILT_IN) == 7
    for problem in BUILT_IN:
        family, place = Family.of(problem, BUILT_IN)
        found = summary(family.instance(key, 3, place))
        np.testing.assert_allclose(found, summary(problem.instance(key, 3)), rtol=1e-5)
    assert Family.of(randjax.Problem(jnp.sum, name="sphere"), BUILT_IN) is None


def test_problems_share_a_program_that_is_kept_and_company_changes_no_bit(small, traces):
    names = ["sphere", "ellipsoid", "rosenbrock"]
    together = small("matyas", names).frame
    jax.clear_caches()
    assert_frame_equal(small("matyas", names).frame, together, check_exact=True)
    assert len(traces) == 1
    for name in names[:2]:
        alone = small("matyas", name).frame.regret
        np.testing.assert_array_equal(alone, together.regret[together.problem == name])


def test_a_users_problem_is_traced_again_since_it_may_read_anything(small, traces, monkeypatch):
    def shifted(x):
        return jnp.sum(x**2) + float(os.environ["SHIFT"])

    for shift in (0, 1000):
        monkeypatch.setenv("SHIFT", str(shift))
        assert shift <= small("matyas", shifted).final.value.min() < shift + 100


def test_cells_of_one_block_each_run_side_by_side(small, monkeypatch):
    meeting, run = threading.Barrier(2, timeout=60), program.Program._run

    def together(self, *arguments):
        meeting.wait()
        return run(self, *arguments)

    monkeypatch.setattr(execution, "core_count", lambda: 2)
    monkeypatch.setattr(program.Program, "_run", together)
    assert small("matyas", "sphere", noise=["gaussian:0.1", "gaussian:0.2"]).failures.empty


@pytest.mark.parametrize(("shape", "alone"), [((3, 3), False), ((8, 3, 3), True)])
@pytest.mark.parametrize("fn", [jnp.linalg.eigh, jnp.linalg.cholesky, jnp.linalg.inv])
def test_only_batched_lapack_calls_make_a_block_run_alone(fn, shape, alone):
    text = jax.jit(fn).lower(np.ones(shape, np.float32)).as_text()
    assert "@lapack_" in text
    assert has_batched_lapack(text) == alone


def test_a_block_that_must_run_alone_waits_for_the_others_and_they_for_it():
    runners, started = execution._Runners(2), []

    def start(name, at_once):
        return list(runners.start(lambda: started.append(name) or [name], at_once))

    waited_for = [start("a", 9), start("b", 9), start("alone", 1), start("c", 9)]
    assert waited_for == [[], [], ["a", "b"], ["alone"]]
    assert list(runners.results()) == ["c"]
