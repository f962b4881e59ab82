import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import qmc

import randjax
from randjax import HQMC, UPLS, HaltonSearch

KEY = jax.random.key(0)


def visit(fn, x0, method, budget, key=KEY, **options):
    points = []

    def record(x):
        points.append(x.copy())
        return fn(x)

    box = randjax.BlackBox(record)
    result = randjax.minimize(box, x0, key=key, budget=budget, method=method, confirm=0, **options)
    return np.array(points), result


def plain_upls(fn, x, first_step, halvings, lower, upper):
    """The paper's search, as a loop that yields each point."""
    yield x
    step = first_step
    while halvings:
        polls = [x + sign * step * axis for axis in np.eye(len(x)) for sign in (1, -1)]
        polls = [poll for poll in polls if lower <= poll.min() and poll.max() <= upper]
        yield from polls
        best = min([x, *polls], key=fn)
        x, step, halvings = (
            (x, step / 2, halvings - 1) if best is x else (best, first_step, halvings)
        )


def test_halton_search_maps_scipys_points_to_the_box():
    method = HaltonSearch(scramble=False, batch_size=4, points=10)
    points, result = visit(np.sum, np.zeros(3), method, 99, bounds=(-1, 3))
    np.testing.assert_allclose(points, 4 * qmc.Halton(3, scramble=False).random(11)[1:] - 1)
    np.testing.assert_array_equal(result.x, min(points, key=np.sum))
    assert result.status == randjax.Status.CONVERGED


def test_a_scrambled_search_follows_one_sequence_for_each_key():
    runs = [
        visit(np.sum, np.zeros(2), HaltonSearch(), 72, key, bounds=(0, 1))[0]
        for key in jax.random.split(KEY)
    ]
    assert not np.allclose(*runs)
    for points in runs:
        assert len(np.unique(np.floor(points * [8, 9] + 1e-9), axis=0)) == 72


def test_random_search_hits_as_often_as_the_theory_says():
    count = randjax.theory.random_search_count(dim=2, accuracy=0.1, confidence=0.95)

    def run(key):
        settings = {"method": randjax.RandomSearch(points=count), "bounds": (-0.3, 0.7)}
        return randjax.minimize(jnp.linalg.norm, jnp.zeros(2), key=key, budget=500, **settings)

    results = jax.jit(jax.vmap(run))(jax.random.split(KEY, 8000))
    assert (results.state.evaluations == 94).all()
    assert float(jnp.mean(results.value <= 0.1)) == pytest.approx(0.95, abs=0.008)


def test_upls_visits_the_points_of_the_papers_loop():
    dim = 19  # A poll takes two batches.
    rng = np.random.default_rng(0)
    x0, centre = rng.uniform(size=dim), rng.uniform(-0.2, 1.2, dim)

    def fn(x):
        return np.sum((x - centre) ** 2)

    expected = list(plain_upls(fn, x0, 0.7, 25, 0, 1))
    points, result = visit(fn, x0, UPLS(step_size=0.7, max_halvings=25), 10**5, bounds=(0, 1))
    np.testing.assert_allclose(points, expected, atol=1e-14)
    np.testing.assert_allclose(result.x, min(expected, key=fn), atol=1e-14)


def test_clipped_polls_land_on_the_bound_and_min_step_ends_the_run():
    method = UPLS(step_size=1, clip=True, min_step=0.2)
    points, _ = visit(np.sum, np.array([0.3]), method, 100, bounds=(0, 1))
    np.testing.assert_allclose(points[:, 0], [0.3, 1, 0, 1, 0.5, 0.25])


def test_other_directions_follow_a_ridge_that_stalls_the_axes():
    def ridge(x):
        return 2 * abs(x[0] - x[1]) + abs(x[0] + x[1])

    assert ridge(list(plain_upls(ridge, np.ones(2), 1, 50, -9, 9))[-1]) == pytest.approx(2)
    assert visit(ridge, np.ones(2), UPLS(directions=[[1, 1], [1, -1]]), 2000)[1].value == 0
    assert visit(ridge, np.ones(2), UPLS(rotate=True), 2000)[1].value < 1e-3


def test_without_the_reset_a_move_doubles_the_step():
    points, _ = visit(np.sum, np.zeros(1), UPLS(reset=False), 7)
    np.testing.assert_array_equal(points[::2, 0], [0, -1, -3, -7])


def test_upls_looks_farther_while_nothing_is_finite():
    _, result = visit(
        lambda x: (x[0] + 30) ** 2 if x[0] < -20 else np.nan, np.zeros(1), "upls", 500
    )
    assert result.value == 0


def test_a_poll_takes_linear_memory():
    method = UPLS()
    batch = jax.eval_shape(lambda: method.ask(KEY, method.init(KEY, jnp.zeros(10**6)))[0])
    assert batch.x.shape == (32, 10**6)


def test_xiongs_figures(x64):
    def fn(x):
        return (x[0] - 0.43) ** 2 + (x[1] - 0.87) ** 2

    def run(halvings, starts):
        method = HQMC(step_size=1, scramble=False, max_halvings=halvings, max_starts=starts)
        result = randjax.maximize(
            fn, jnp.zeros(2), key=KEY, budget=10**7, method=method, bounds=(0, 1)
        )
        assert result.state.method.finished == starts
        return result

    deep = run(100, 3)
    assert float(deep.value) == pytest.approx(1.0818, abs=5e-5)
    np.testing.assert_allclose(deep.x, [1, 0], atol=1e-4)
    assert float(run(10, 10_000).value) == pytest.approx(1.0797281, abs=1e-7)


@pytest.mark.parametrize(
    ("method", "options", "dim", "message"),
    [
        (UPLS, {"directions": np.eye(3)}, 2, "3 columns"),
        (HQMC, {"directions": "random"}, 2, "HQMC: directions must be a matrix"),
        (HQMC, {"step_size": [1, 2, 3]}, 2, "step_size has shape"),
        (HQMC, {}, 10**6 + 1, "random_search"),
        (HaltonSearch, {}, 10**6 + 1, "random_search"),
    ],
)
def test_bad_input_is_named(method, options, dim, message):
    with pytest.raises(ValueError, match=message):
        method(**options).init(KEY, np.zeros(dim))
