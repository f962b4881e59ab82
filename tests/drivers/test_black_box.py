"""Objectives that run as ordinary Python."""

import concurrent.futures
import multiprocessing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox

KEY = jax.random.key(0)
BATCHES = randjax.RandomSearch(batch_size=8)


def minimize(box, x0=(0.0, 0.0), *, budget=100, method=BATCHES, **options):
    return randjax.minimize(box, x0, key=KEY, budget=budget, method=method, **options)


class Logged:
    def __init__(self, fn):
        self.fn, self.points = fn, []

    def __call__(self, x):
        self.points.append(x)
        return self.fn(x)


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


def test_runs_in_float64_and_leaves_the_objective_its_own_settings():
    def fn(x):
        assert type(x) is np.ndarray and x.dtype == np.float64
        assert jnp.zeros(1).dtype == jnp.float32
        return np.sum((x - 0.1) ** 2)

    result = minimize(BlackBox(fn), budget=1500, method="adaptive_matyas")
    assert result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 0.1, atol=1e-12, rtol=0)


def test_float32_start_stays_float32():
    fn = Logged(bowl)
    assert minimize(BlackBox(fn), np.zeros(2, np.float32)).x.dtype == np.float32
    assert {x.dtype for x in fn.points} == {np.dtype("float32")}


def test_pytrees_arrive_as_numpy_and_may_be_changed():
    def fn(x, shift):
        assert isinstance(x["b"], float)
        x["w"] -= shift
        return np.sum(x["w"] ** 2) + x["b"] ** 2

    result = minimize(
        BlackBox(fn), {"w": [0, 0], "b": 1}, budget=400, args=(2,), method="adaptive_matyas"
    )
    np.testing.assert_allclose(result.x["w"], 2, atol=1e-2)


def test_a_deterministic_objective_spends_its_share_on_the_search():
    fn = Logged(bowl)
    result = minimize(BlackBox(fn), budget=2000)
    assert len(fn.points) == result.evaluations == 2000
    assert len({x.tobytes() for x in fn.points}) == 1997
    assert (result.value, result.value_error) == (min(map(bowl, fn.points)), 0)


def test_undeclared_noise_is_noticed():
    rng = np.random.default_rng(0)
    fn = Logged(lambda x: bowl(x) + rng.normal())
    result = minimize(BlackBox(fn), budget=2000)
    assert len(fn.points) == result.evaluations == 2000
    assert result.value_error == pytest.approx(39**-0.5, rel=0.3)
    assert abs(result.value - bowl(result.x)) < 3 * result.value_error


def test_batched_calls_get_only_the_rows_that_count():
    fn = Logged(bowl)
    result = minimize(BlackBox(fn, batched=True), budget=23, confirm=2)
    assert [len(rows) for rows in fn.points] == [8, 8, 5, 1, 1]
    np.testing.assert_array_equal(result.x, minimize(BlackBox(bowl), budget=23, confirm=2).x)


def test_batched_result_of_the_wrong_length_is_named():
    with pytest.raises(TypeError, match=r"each of its 8 rows.*shape \(8, 2\)"):
        minimize(BlackBox(lambda x: x, batched=True))


def test_threads_give_the_serial_run():
    def fn(x, rng):
        return bowl(x) + rng.normal()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        parallel = minimize(BlackBox(fn, executor=pool))
    serial = minimize(BlackBox(fn))
    assert parallel.value == serial.value and parallel.value_error == serial.value_error > 0


def test_processes_give_the_serial_run():
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        parallel = minimize(BlackBox(np.linalg.norm, executor=pool))
    assert parallel.value == minimize(BlackBox(np.linalg.norm)).value


def fragile(x):
    if np.any(x[..., 0] > 2):
        raise ZeroDivisionError("the rig fell over")
    return bowl(x)


@pytest.mark.filterwarnings("ignore:The objective failed at")
@pytest.mark.parametrize("mode", ["plain", "batched", "executor"])
def test_exceptions_come_out_with_the_point_or_count_as_nan(mode):
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        options = {"batched": mode == "batched", "executor": pool if mode == "executor" else None}
        with pytest.raises(ZeroDivisionError, match="fell over") as caught:
            minimize(BlackBox(fragile, **options))
        result = minimize(BlackBox(fragile, **options, on_error="nan"), budget=400)
    assert "at array(" in caught.value.__notes__[0]
    assert result.success and result.value < 0.5


def test_refused_under_transformations():
    with pytest.raises(TypeError, match="not under jit or vmap"):
        jax.vmap(lambda x0: minimize(BlackBox(bowl), x0))(jnp.zeros((2, 2)))
    with pytest.raises(TypeError, match="not under jit or vmap"):
        jax.jit(lambda: minimize(BlackBox(bowl)))()
