"""Shared streams, known points, workers and honest results, with toy methods."""

import concurrent.futures
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Status
from randjax.problems import add_noise

KEY = jax.random.key(0)
STEPS = 4


class Streams(randjax.Algorithm):
    """Keeps every batch's values. Rows 0 and 1 share a stream, and rows 3 and 4 a group."""

    def start(self, key, task):
        return jnp.zeros((STEPS, 6)), 0

    def propose(self, key, state, task):
        streams, groups = jnp.array([0, 0, 7, -1, -1, -1]), jnp.array([0, 0, 0, 1, 1, 2])
        return randjax.Batch(jnp.tile(task.x0, (6, 1)), groups=groups, streams=streams)

    def update(self, state, batch, values, task):
        return state[0].at[state[1]].set(values + 0 * batch.streams), state[1] + 1

    def estimate(self, state, task):
        return task.x0, state[0][0, 0]


def draw(x, key):
    return jax.random.normal(key)


def host_draw(x, rng):
    return rng.normal()


def batched_draw(x, rng):
    return rng.normal() + np.zeros(len(x))


def by_minimize(fn, key=KEY):
    options = {"budget": 6 * STEPS + 2, "confirm": 2, "method": Streams()}
    result = randjax.minimize(fn, [0.0], key=key, **options)
    assert result.value_error > 0  # The confirmation is fresh.
    return np.asarray(result.state.method[0])


def by_steps(fn, key=KEY):
    state = Streams().init(key, [0.0])
    for step_key in jax.random.split(key, STEPS):
        state, _ = Streams().step(step_key, state, fn)
    return np.asarray(state.method[0])


@pytest.mark.parametrize("drive", [by_minimize, by_steps])
@pytest.mark.parametrize("fn", [draw, BlackBox(host_draw)], ids=["compiled", "host"])
def test_a_stream_repeats_across_batches_and_other_rows_are_fresh(drive, fn):
    values = drive(fn)
    assert len(np.unique(values[:, :2])) == len(np.unique(values[:, 2])) == 1
    assert np.array_equal(values[:, 3], values[:, 4])
    assert len(np.unique(values)) == 2 + 2 * STEPS
    assert not np.isin(drive(fn, jax.random.key(1)), values).any()


def test_streams_reach_executors_and_batched_calls():
    serial = by_minimize(BlackBox(host_draw))
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        assert np.array_equal(by_minimize(BlackBox(host_draw, executor=pool)), serial)
    assert np.array_equal(by_minimize(BlackBox(batched_draw, batched=True))[:, :4], serial[:, :4])


@pytest.mark.parametrize(
    "fn",
    [lambda x, key: 1e3 * draw(x, key), BlackBox(lambda x, rng: 1e3 * rng.normal())],
    ids=["compiled", "host"],
)
def test_added_noise_stays_fresh_on_a_shared_stream(fn):
    values = by_minimize(add_noise(add_noise(fn, "gaussian:1"), "gaussian:1"))
    assert 0.3 < values[:, :2].std() < 4 and len(np.unique(values[:, :3])) == 3 * STEPS
    assert values[:, 5].std() > 100


def test_ask_shows_the_streams():
    batch, _ = Streams().ask(KEY, Streams().init(KEY, [0.0]))
    assert batch.streams.tolist() == [0, 0, 7, -1, -1, -1]


class Heard(NamedTuple):
    rows: jax.Array
    total: jax.Array
    start: jax.Array


class Stubborn(randjax.Algorithm):
    """Measures the start and two points beside it, and then recommends a third."""

    size: int = randjax.option(3)
    stops: bool = randjax.option(False)

    def start(self, key, task):
        return Heard(0, 0.0, task.x0)

    def propose(self, key, state, task):
        return task.x0[None] + jnp.arange(self.size)[:, None] / 4

    def update(self, state, batch, values, task):
        return state._replace(total=state.total + self.stops)

    def estimate(self, state, task):
        return task.x0 + 5, jnp.array(-1e3)

    def inform(self, state, points, values, task):
        rows = jnp.sum(jnp.isfinite(points[:, 0]), dtype=int)
        return Heard(rows, jnp.sum(jnp.where(jnp.isfinite(values), values, 0)), state.start)

    def for_workers(self, count):
        return Stubborn(size=count)

    def converged(self, state, task):
        return self.stops and state.total > 0

    def collapsed(self, state, task):
        return True


def bowl(x):
    return (x**2).sum()


both_drivers = pytest.mark.parametrize("fn", [bowl, BlackBox(bowl)], ids=["compiled", "host"])


def run(fn, x0=(0.0,), optimize=randjax.minimize, **options):
    return optimize(fn, x0, **{"key": KEY, "budget": 30, "method": Stubborn(), **options})


@both_drivers
@pytest.mark.parametrize("confirm", [None, 0, 1, 3])
def test_no_exact_answer_is_worse_than_a_measured_start(fn, confirm):
    result = run(fn, confirm=confirm)
    assert (result.x, result.value, result.improved) == (0, 0, False)
    assert "nothing beat x0" in str(result)


@both_drivers
def test_an_answer_that_measures_worse_than_the_start_yields_to_the_lowest(fn):
    result = run(fn, [-1.0], confirm=3)
    assert (result.x, result.value, result.improved) == (-0.5, 0.25, True)
    assert "x0" not in str(result)
    assert run(fn, [-4.0], confirm=3).x == 1  # Better than the start, so the method's own.


def test_a_collapsed_search_is_not_called_converged():
    assert run(bowl, method=Stubborn(stops=True)).status == Status.STALLED
    assert run(bowl).status == Status.BUDGET_SPENT


@both_drivers
def test_known_points_set_the_start_and_inform_the_method_for_free(fn):
    known = [[3.0], [-2.0], [1.0], [9.0]], [9, 4, np.nan, -5]
    with pytest.warns(UserWarning, match="1 of the 4 known points lie outside"):
        result = run(fn, [4.0], known=known, bounds=(-5, 5))
    assert tuple(result.state.method) == (3, 13, -2)
    assert result.x == -1.5 and result.evaluations == 30


def test_known_values_are_in_the_sign_of_maximize():
    result = run(BlackBox(bowl), optimize=randjax.maximize, known=([[3.0], [-2.0]], [9, 4]))
    assert tuple(result.state.method) == (2, -13, 3)


def test_a_known_point_is_not_paid_for_again():
    calls = []
    run(BlackBox(lambda x: calls.append(x[0]) or bowl(x)), known=([[1.0]], [1.0]))
    assert calls[:3] == [1.25, 1.5, 1.0] and len(calls) == 30


def test_known_points_can_be_traced():
    starts = jax.vmap(lambda values: run(bowl, known=(jnp.array([[1.0], [2.0]]), values)))
    assert starts(jnp.array([[0.0, 1], [1, 0]])).state.method.start.tolist() == [[1], [2]]


def test_a_study_asks_for_the_variant_that_suits_its_workers():
    study = randjax.Study([0.0], key=KEY, budget=30, method=Stubborn(), workers=5)
    assert [study.ask().x[0] for _ in range(5)] == [0, 0.25, 0.5, 0.75, 1]
