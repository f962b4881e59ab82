"""Wrappers pass on streams, known points, workers and a collapse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax import BlackBox, Status, chain, replicate, restart
from randjax.algorithms.replicate import _means_by_point

KEY = jax.random.key(0)


class Heard(NamedTuple):
    steps: jax.Array
    total: jax.Array


class Probe(randjax.Algorithm):
    """Asks for x0 in every row, and sums the values that it is informed of."""

    rows: int = randjax.option(1)
    streams: tuple | None = randjax.option(None)
    steps: int = randjax.number(2, integer=True)

    def start(self, key, task):
        return Heard(0, 0.0)

    def propose(self, key, state, task):
        streams = self.streams and jnp.array(self.streams)
        return randjax.Batch(jnp.tile(task.x0, (self.rows, 1)), streams=streams)

    def update(self, state, batch, values, task):
        return state._replace(steps=state.steps + 1)

    def estimate(self, state, task):
        return task.x0, jnp.inf

    def converged(self, state, task):
        return state.steps >= self.steps

    def collapsed(self, state, task):
        return task.x0[0] == 0

    def inform(self, state, points, values, task):
        return state._replace(total=state.total + jnp.sum(jnp.where(values < jnp.inf, values, 0)))

    def for_workers(self, count):
        return Probe(rows=count)


def minimize(method, fn, budget=99, **options):
    return randjax.minimize(
        BlackBox(fn), [0.0], key=KEY, budget=budget, method=method, confirm=0, **options
    )


def draws(method, budget=99):
    """Each call's random number, named by the order in which the numbers first came."""
    seen = []
    minimize(method, lambda x, rng: seen.append(rng.random()) or seen[-1], budget)
    return [list(dict.fromkeys(seen)).index(draw) for draw in seen]


def test_streams_outlast_a_restart():
    assert draws(restart(Probe(rows=2, streams=(5, -1))), 8) == [0, 1, 0, 2, 0, 3, 0, 4]


def test_a_stage_without_streams_draws_afresh():
    method = chain(Probe(streams=(0,)), Probe(rows=2), Probe(streams=(0,)))
    assert draws(method) == [0, 0, 1, 2, 3, 4, 0, 0]


def test_the_runs_of_a_point_differ_and_other_points_meet_the_same_ones():
    method = replicate(Probe(rows=3, streams=(0, 1, -1)), runs=2)
    assert draws(method) == [0, 1, 2, 3, 4, 5, 0, 1, 6, 3, 4, 7]
    assert draws(replicate(replicate(Probe(streams=(0,)), runs=2), runs=2)) == [0, 1, 2, 3] * 2


def test_rows_on_one_stream_stop_together():
    method = replicate(Probe(rows=4, streams=(3, 3, -1, 4), steps=1), error=0.01, max_runs=9)
    state, counts = method.init(KEY, [0.0]), np.zeros(4)
    for value in range(9):
        batch, state = method.ask(KEY, state)
        counts += batch.mask
        state, _ = method.tell(state, batch, np.array([value, 1, 2, 3]))
    assert counts.tolist() == [9, 9, 5, 5]


def heard_after(method, steps):
    """What each inner run has heard of three evaluations that come after so many steps."""
    state = method.init(KEY, [0.0], budget=99)
    for _ in range(steps):
        batch, state = method.ask(KEY, state)
        state, _ = method.tell(state, batch, np.ones(1))
    state = method.inform_flat(state, jnp.array([[1.0], [2.0], [1.0]]), jnp.array([2.0, 10, 4]))
    runs = jax.tree.leaves(state.method, is_leaf=lambda node: isinstance(node, Heard))
    return [float(run.total) for run in runs if isinstance(run, Heard)]


def test_news_reaches_the_running_stage():
    method = chain(Probe(), Probe())
    assert (heard_after(method, 0), heard_after(method, 2)) == ([16, 0], [0, 16])


def test_news_reaches_only_the_runs_that_start_from_the_best():
    assert (heard_after(restart(Probe()), 0), heard_after(restart(Probe()), 2)) == ([16], [0])
    assert heard_after(restart(Probe(), starts="best"), 2) == [16]
    assert heard_after(restart(Probe(), from_x0=False), 0) == [0]


def test_news_arrives_as_means_and_never_amid_the_runs_of_a_point():
    method = replicate(Probe(), runs=2)
    assert [heard_after(method, steps) for steps in (0, 1, 2)] == [[13], [0], [13]]


@given(st.lists(st.tuples(st.integers(-2, 2), st.booleans(), st.integers(-1, 3)), max_size=16))
def test_means_by_point_are_those_of_a_plain_grouping(rows):
    table, runs = np.full((16, 3), [np.nan, np.nan, np.inf], np.float32), {}
    for i, (a, b, value) in enumerate(rows):
        table[i] = a, b, np.inf if value < 0 else value
        runs.setdefault((a, b), []).append(value)
    points, means = map(np.asarray, jax.jit(_means_by_point)(table[:, :2], table[:, 2]))
    real = np.isfinite(points[:, 0])
    assert sorted(map(tuple, points[real])) == sorted(runs)
    for point, mean in zip(points[real], means[real], strict=True):
        finite = [value for value in runs[tuple(point)] if value >= 0]
        is_usable = 2 * len(finite) >= len(runs[tuple(point)])
        assert mean == pytest.approx(np.mean(finite) if is_usable else np.inf)


@pytest.mark.parametrize("method", ["hqmc", "koplyk"])
def test_a_composed_method_keeps_a_known_point_that_it_cannot_beat(method):
    result = minimize(method, lambda x, rng: 1.0, budget=3, known=([[0.5]], [0.0]))
    assert result.x == 0.5


def test_workers_reach_every_wrapped_method():
    method = restart(replicate(chain(Probe(), Probe(), shares=(1, 2)), runs=3), max_starts=2)
    wide = method.for_workers(5)
    assert [stage.rows for stage in wide.method.method.methods] == [5, 5]
    assert (wide.max_starts, wide.method.runs, *wide.method.method.shares) == (2, 3, 1, 2)


@pytest.mark.parametrize(
    ("fn", "status"),
    [(lambda x: abs(x[0]), Status.STALLED), (lambda x: -abs(x[0]), Status.CONVERGED)],
)
def test_the_run_that_gave_the_answer_says_whether_it_collapsed(fn, status):
    method = restart(chain(Probe(), replicate(Probe(), runs=1)), max_starts=3)
    assert minimize(method, fn).status == status
