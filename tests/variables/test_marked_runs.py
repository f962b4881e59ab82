"""Markers through every way of making a run."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax import BlackBox, Choice, Integer, Real, Status

KEY = jax.random.key(0)
DELAYS = {"fifo": 1.0, "shortest": 0.0, "random": 2.0}
METHOD = "adaptive_matyas"


def start(policies):
    return {
        "rate": Real(1e-3, lower=1e-6, upper=1, log=True),
        "phase": Real(0.5, period=2 * np.pi),
        "servers": Integer(3, lower=1, upper=20),
        "policy": Choice(policies),
        "shift": 1.0,
    }


def cost(x, xp=jnp):
    delay = DELAYS[x["policy"]] if xp is np else x["policy"]
    smooth = (xp.log10(x["rate"]) + 5) ** 2 - xp.cos(x["phase"] - 6) + x["shift"] ** 2
    return smooth + (x["servers"] - 7) ** 2 / 10 + delay


def host_cost(x):
    return cost(x, np)


def test_a_black_box_gets_plain_values_and_a_checkpoint_gives_them_back(tmp_path):
    seen, shown = [], []
    settings = {"key": KEY, "budget": 120, "method": METHOD, "checkpoint": tmp_path, "history": 4}
    box = BlackBox(lambda x: seen.append(x) or host_cost(x))
    result = randjax.minimize(box, start(list(DELAYS)), callback=shown.append, **settings)

    assert seen[0] == {"rate": 1e-3, "phase": 0.5, "servers": 3, "policy": "fifo", "shift": 1.0}
    for x in [*seen, result.x, shown[-1].x]:
        assert type(x["servers"]) is int
        assert 1 <= x["servers"] <= 20
        assert 1e-6 <= x["rate"] <= 1
        assert 0 <= x["phase"] < 2 * np.pi
        assert x["policy"] in DELAYS
    assert result.value == pytest.approx(host_cost(result.x))
    assert result.history.x["policy"][-1] == result.x["policy"]
    assert result.history.x["servers"].dtype.kind == "i"
    assert repr(result.x["policy"]) in repr(result)

    frame = randjax.read_evaluations(tmp_path)
    assert frame[list(seen[0])].to_dict("records") == seen
    again = randjax.minimize(box, start(list(DELAYS)), **settings)
    assert (len(seen), again.x) == (120, result.x)
    with pytest.raises(ValueError, match="its markers"):
        randjax.minimize(box, start(list(DELAYS)[::-1]), **settings)

    best = min(seen, key=host_cost)
    columns = {name: [x[name] for x in seen] for name in best}
    for known in (frame, (seen, frame.value), (columns, frame.value)):
        study = randjax.Study(start(list(DELAYS)), key=KEY, budget=9, method=METHOD, known=known)
        assert study.result().x == pytest.approx(best)


@pytest.mark.parametrize("wrong", [{"servers": 2.5}, {"policy": "lifo"}])
def test_known_points_must_be_values_of_their_markers(wrong):
    point = {"rate": 1e-3, "phase": 0.5, "servers": 3, "policy": "fifo", "shift": 1.0} | wrong
    with pytest.raises(ValueError, match=r"known does not fit.*(whole|not among)"):
        randjax.Study(start(list(DELAYS)), key=KEY, budget=9, known=([point], [1.0]))


def test_markers_may_be_traced_and_batched():
    def solve(most, key):
        x0 = start([1.0, 0.0, 2.0]) | {"servers": Integer(3, lower=1, upper=most)}
        return randjax.minimize(cost, x0, key=key, budget=3000, method="random_search", history=3)

    results = jax.jit(jax.vmap(solve))(jnp.array([4, 3, 2]), jax.random.split(KEY, 3))
    assert results.status.tolist() == [Status.BUDGET_SPENT] * 2 + [Status.INVALID_INPUT]
    assert results.x["servers"][:2].tolist() == [4, 3]
    assert results.x["servers"].dtype == results.history.x["servers"].dtype == np.int32
    np.testing.assert_allclose(results.value, jax.vmap(cost)(results.x), rtol=1e-5)


def test_objects_need_a_black_box():
    with pytest.raises(TypeError, match=r"x0\['policy'\].*BlackBox"):
        randjax.minimize(cost, start(list(DELAYS)), key=KEY, budget=9)


def test_ask_and_tell_deal_in_values(tmp_path):
    method = randjax.make(METHOD)
    state = method.init(KEY, start(list(DELAYS)))
    for key in jax.random.split(KEY, 20):
        batch, state = method.ask(key, state)
        rows = [
            {name: column[i] for name, column in batch.x.items()} for i in range(len(batch.mask))
        ]
        state, _ = method.tell(state, batch, [host_cost(row) for row in rows])
    assert host_cost(method.recommend(state)) == pytest.approx(float(state.best_value), rel=1e-5)
    randjax.save_state(tmp_path / "state", state)
    loaded = randjax.load_state(tmp_path / "state", method.init(KEY, start(list(DELAYS))))
    assert method.recommend(loaded) == method.recommend(state)
    batch.x["servers"] += 1
    with pytest.raises(ValueError, match="not what ask returned"):
        method.tell(state, batch, np.zeros(len(rows)))


GRID = Integer([0, 0], lower=0, upper=4)


def bowl(n):
    return (n[0] - 3) ** 2 + (n[1] - 1) ** 2


@pytest.mark.parametrize("jitted", [False, True])
def test_an_exact_jax_function_is_paid_once_for_each_point(jitted):
    def solve(key):
        return randjax.minimize(bowl, GRID, key=key, budget=500, method="random_search")

    result = (jax.jit(solve) if jitted else solve)(KEY)
    assert (result.evaluations, result.status) == (25 + 1, Status.CONVERGED)  # one confirms
    assert result.x.tolist() == [3, 1]


def test_a_black_box_repeats_points_only_to_look_for_noise():
    calls = collections.Counter()
    box = BlackBox(lambda n: calls.update([tuple(n)]) or bowl(n))
    result = randjax.minimize(box, GRID, key=KEY, budget=500, method="random_search")
    assert set(calls) == set(itertools.product(range(5), repeat=2))
    assert result.evaluations == calls.total() <= 25 + 8
    assert (result.x.tolist(), result.status) == ([3, 1], Status.CONVERGED)


@pytest.mark.parametrize("declared", [False, True])
def test_no_repeat_is_spared_under_noise(declared):
    own = np.random.default_rng(0)
    fn = (lambda n, rng: bowl(n)) if declared else (lambda n: bowl(n) + own.normal())
    result = randjax.minimize(BlackBox(fn), GRID, key=KEY, budget=200, method="random_search")
    assert result.evaluations == 200


@pytest.mark.parametrize("on_host", [False, True])
def test_compare_scores_plain_values(on_host):
    def fn(x):
        assert x["n"].dtype.kind == "i" if not on_host else type(x["n"]) is int
        return (x["n"] - 2) ** 2 + (x["kind"] != ("b" if on_host else 5))

    options = ["a", "b"] if on_host else [9, 5]
    problem = randjax.Problem(
        BlackBox(fn) if on_host else fn,
        x0={"n": Integer(0, lower=0, upper=3), "kind": Choice(options)},
        minimum=0,
        minimizer={"n": 2, "kind": options[1]},
    )
    instance = problem.instance(KEY)
    assert instance.value({"n": 0, "kind": options[0]}) == instance.value(instance.x0) == 5
    assert instance.distance({"n": 0, "kind": options[0]}) == pytest.approx(5**0.5)
    frame = randjax.compare(["random_search"], [problem], seeds=2, budget=40).frame
    last = frame[frame.evaluations == 40]
    assert last.regret.tolist() == last.distance.tolist() == [0, 0]


def test_a_method_is_searched_in_its_marked_hyperparameters_alone():
    def miss(method):
        return np.log(method.step_size / 0.05) ** 2 + method.threshold

    x0 = randjax.Matyas(step_size=Real(1.0, lower=1e-3, upper=10, log=True))
    found = randjax.minimize(BlackBox(miss), x0, key=KEY, budget=100, method=METHOD).x
    assert type(found) is randjax.Matyas and found.threshold == 0
    assert found.step_size == pytest.approx(0.05, rel=0.01)
    with pytest.raises(ValueError, match="step_size is a marker"):
        randjax.minimize(jnp.sum, 1.0, key=KEY, budget=10, method=x0)


@pytest.mark.parametrize(
    "marker", [Real(1.0, lower=-1), Integer(1, lower=0, upper=3), Choice([1.0, -1.0])]
)
def test_a_marker_in_a_method_keeps_to_the_valid_values(marker):
    with pytest.raises(ValueError, match="step_size must be above 0"):
        randjax.Matyas(step_size=marker)
