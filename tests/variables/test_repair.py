"""The repair of a point, in JAX and on the host, against independent solutions."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

from randjax import Choice, Integer, Real
from randjax.core.constraints import least_distance
from randjax.core.constraints.repair import Repairer
from randjax.core.constraints.start import constrain
from randjax.core.task import read_task

on_both = pytest.mark.parametrize("on_host", [True, False], ids=["host", "jax"])


def repair_all(points, x0, constraints, on_host, bounds=None, metric=None):
    with jax.enable_x64(on_host):
        task, layout, _ = read_task(x0, bounds, 1.0, 100)
        task, feasible_set, _ = constrain(constraints, task, layout, on_host=on_host)
    points = np.asarray(points, task.dtype)
    guide = None if metric is None else (metric, *np.float32([[-9, -9], [9, 9]]))
    if on_host:
        found = [Repairer(feasible_set, layout, task).repair(point, guide) for point in points]
        return jax.tree.map(lambda *rows: np.array(rows), *found)

    def repair(point, *parts):
        return Repairer(*parts).repair(point, guide)

    batched = jax.jit(jax.vmap(repair, (0, None, None, None)))
    return jax.device_get(batched(points, feasible_set, layout, task))


def shortest_by_enumeration(normals, offsets):
    """The answer is the shortest feasible projection onto some set of rows."""
    sets = (list(s) for n in range(4) for s in itertools.combinations(range(len(normals)), n))
    candidates = [np.linalg.pinv(normals[rows]) @ offsets[rows] for rows in sets]
    feasible = [z for z in candidates if np.all(normals @ z <= offsets + 1e-9)]
    return min(feasible, key=np.linalg.norm, default=None)


@on_both
def test_the_shortest_vector_is_found_or_shown_not_to_exist(on_host):
    solve = least_distance.on_host if on_host else jax.jit(least_distance.in_jax)
    rng, outcomes = np.random.default_rng(0), []
    for case in range(120):
        normals, offsets = rng.normal(size=(7, 3)), rng.normal(0.3, size=7)
        if case % 2:  # an equality, and a repeated row
            normals[1], offsets[1] = -normals[0], -offsets[0]
            normals[3], offsets[3] = normals[2], offsets[2]
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        expected = shortest_by_enumeration(normals, offsets)
        z, solved = solve(normals, offsets, np.full(7, 1e-14 if on_host else 1e-6))
        assert solved == (expected is not None)
        if solved:
            np.testing.assert_allclose(z, expected, atol=1e-3 * np.linalg.norm(expected) + 1e-6)
        outcomes.append(bool(solved))
    assert 20 < sum(outcomes) < 100


@on_both
def test_weights_are_projected_onto_the_simplex(on_host):
    points = np.random.default_rng(1).random((40, 6)) ** 3
    total = optimize.LinearConstraint(np.ones(6), 1, 1)
    found = repair_all(points, np.zeros(6), total, on_host, bounds=(0, 1))
    shifts = [optimize.brentq(lambda t, p=p: np.maximum(p - t, 0).sum() - 1, -1, 1) for p in points]
    expected = np.maximum(points - np.array(shifts)[:, None], 0)
    assert found.feasible.all()
    assert found.x.min() >= 0
    np.testing.assert_allclose(found.x.sum(axis=1), 1, atol=1e-13 if on_host else 2e-6)
    np.testing.assert_allclose(found.x, expected, atol=1e-6 if on_host else 2e-3)
    np.testing.assert_allclose(found.distance, np.linalg.norm(points - expected, axis=1), atol=2e-3)


@on_both
def test_a_metric_decides_which_point_is_nearest(on_host):
    metric = np.array([[2.0, 0], [3, 0.5]], np.float32)
    points = np.array([[1.0, 2], [-1, 0], [4, -1]])
    found = repair_all(points, np.zeros(2), lambda x: x.sum() - 1, on_host, metric=metric)
    along = metric @ metric.T @ np.ones(2)
    expected = points - np.maximum(points.sum(axis=1) - 1, 0)[:, None] * along / along.sum()
    np.testing.assert_allclose(found.x, expected, atol=1e-3)
    assert found.x[1].tolist() == [-1, 0]


@on_both
def test_curved_constraints_hold_whatever_their_units(on_host):
    points = np.random.default_rng(2).normal(size=(50, 3)) * 3
    sphere = optimize.NonlinearConstraint(lambda x: 1e6 * (x @ x), 1e6, 1e6)
    found = repair_all(points, np.zeros(3), [sphere, lambda x: 1e-9 * (0.5 - x[0])], on_host)
    assert found.feasible.mean() > 0.9
    x = found.x[found.feasible]
    np.testing.assert_allclose(np.linalg.norm(x, axis=1), 1, atol=1e-9 if on_host else 5e-6)
    assert x[:, 0].min() >= 0.5 - (0 if on_host else 1e-6)


@pytest.mark.parametrize("side", [1, -1], ids=["convex", "concave"])
def test_a_far_point_lands_on_a_curved_boundary_and_stays_there(side):
    def ellipse(x):
        return side * (x[0] ** 2 + 4 * x[1] ** 2 - 1)

    angles = np.linspace(0.3, 1.2, 10)
    feet = np.column_stack([np.cos(angles), np.sin(angles) / 2])
    points = feet + (1.0 if side > 0 else -0.1) * feet * [1, 4]
    start = np.zeros(2) if side > 0 else np.ones(2)
    found = repair_all(points, start, ellipse, True)
    np.testing.assert_allclose(found.x, feet, atol=0.02)
    np.testing.assert_allclose(ellipse(found.x.T), 0, atol=1e-7)
    assert repair_all(found.x, start, ellipse, True).x.tolist() == found.x.tolist()


@on_both
def test_integers_stay_whole_and_near(on_host):
    x0 = [Integer([0, 0, 0], lower=0, upper=9), Real(0.0, lower=0, upper=1)]
    rules = optimize.LinearConstraint([[1, 1, 1, 0], [3, 5, 7, 2.5]], [10, -np.inf], [10, 44])
    points = np.random.default_rng(3).random((60, 4)) * [9, 9, 9, 1]
    found = repair_all(points, x0, rules, on_host)
    assert found.feasible.mean() > 0.9
    x, proposed = found.x[found.feasible], points[found.feasible]
    assert np.all((x[:, :3] % 1 == 0) & (x[:, :3] >= 0))
    assert np.all(x[:, :3].sum(axis=1) == 10)
    assert np.all(x @ rules.A[1] <= 44 + 1e-4)
    grid = np.array(
        [n for n in np.ndindex(10, 10, 10) if sum(n) == 10 and n @ rules.A[1, :3] <= 44]
    )
    least = np.linalg.norm(proposed.round()[:, None, :3] - grid, axis=2).min(axis=1)
    # Rounding one at a time is greedy, and `least` lets the real variable move for nothing.
    assert np.linalg.norm(x[:, :3] - proposed.round()[:, :3], axis=1).mean() < 1.15 * least.mean()


@on_both
def test_choices_are_repaired_in_two_rounds_however_their_options_are_listed(on_host, monkeypatch):
    rng, rounds, improve = np.random.default_rng(4), [], Repairer._improve
    monkeypatch.setattr(Repairer, "_improve", lambda *args: rounds.append(1) or improve(*args))
    options, points = [rng.permutation(20) for _ in range(3)], rng.integers(20, size=(40, 3))
    total = optimize.LinearConstraint(np.ones(3), 20, 20)
    found = repair_all(points, [Choice(each) for each in options], total, on_host)
    before, after = (
        np.column_stack([each[x[:, i].astype(int)] for i, each in enumerate(options)])
        for x in (points, found.x)
    )
    assert found.feasible.all() and np.all(after.sum(axis=1) == 20)
    grid = np.array([n for n in np.ndindex(20, 20, 20) if sum(n) == 20])
    least = np.linalg.norm(before[:, None] - grid, axis=2).min(axis=1)
    assert np.linalg.norm(after - before, axis=1).mean() < 1.05 * least.mean()
    assert len(rounds) <= 2 * (len(points) + 1)
