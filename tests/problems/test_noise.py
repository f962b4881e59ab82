import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from randjax import BlackBox, Problem
from randjax.problems import Bias, Gaussian, add_noise, parse_noise

KEY = jax.random.key(0)


@pytest.fixture(params=["jax", "numpy"])
def observe(request):
    def observe(text, values, evaluation=None):
        noise = parse_noise(text)
        if request.param == "numpy":
            return noise(values, rng=np.random.default_rng(0), evaluation=evaluation)
        with jax.numpy_rank_promotion("raise"):
            compiled = jax.jit(lambda n, v, k: n(v, key=KEY, evaluation=k))
            return np.asarray(compiled(noise, values, evaluation))

    return observe


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("gaussian:0.3", stats.norm(2, 0.3)),
        ("uniform:0.5", stats.uniform(1.5, 1)),
        ("multiplicative:0.2", stats.norm(2, 0.4)),
        ("lognormal:0.5", stats.lognorm(0.5, scale=2)),
        ("gaussian:0.3+gaussian:0.4", stats.norm(2, 0.5)),
    ],
)
def test_random_models_follow_their_laws(observe, text, law):
    assert stats.kstest(observe(text, np.full(10_000, 2.0)), law.cdf).pvalue > 1e-3


def test_outliers_are_rare_and_cauchy(observe):
    values = observe("outliers:0.2,size=5", np.full(10_000, 2.0))
    assert np.mean(values != 2) == pytest.approx(0.2, abs=0.015)
    assert stats.kstest(values[values != 2], stats.cauchy(2, 5).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("text", "formula"),
    [
        ("bias:-2", lambda k: -2 + 0 * k),
        ("bias:2,0.5", lambda k: 2 / np.sqrt(k)),
        ("drift:1e+1", lambda k: 10.0 * k),
        ("alternating:0.5,0.25", lambda k: 0.5 * (-1.0) ** k * np.ceil(k / 2) ** -0.25),
    ],
)
def test_indexed_models_follow_their_formulas(observe, text, formula):
    index = np.array([1, 2, 3, 4, 5, 2**24 + 1, 2**31 - 1])
    np.testing.assert_allclose(observe(text, np.zeros(7), index), formula(index), rtol=1e-5)


@given(st.floats(0, 1e30), st.floats(-1e30, 1e30))
def test_text_round_trips(sigma, size):
    noise = parse_noise(str(Gaussian(sigma=sigma) + Bias(size=size)))
    assert jax.tree.leaves(noise) == [sigma, size, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("gausian:1", "'gaussian'"),
        ("gaussian:-1", "sigma must be at least 0"),
        ("gaussian:nan", "finite"),
        ("gaussian:much", "must be a number"),
        ("gaussian:1,2", "too many"),
        ("outliers:sise=2", "'size'"),
        ("outliers:size=2,3", "twice"),
        ("outliers:2", "at most 1"),
        (0.1, "gaussian:0.1"),
    ],
)
def test_bad_text_is_explained(text, message):
    with pytest.raises((TypeError, ValueError), match=message):
        parse_noise(text)


def test_no_noise_leaves_the_function_alone_and_missing_inputs_are_named():
    assert add_noise(jnp.sum, "none") is add_noise(jnp.sum, None) is jnp.sum
    with pytest.raises(TypeError, match="key="):
        add_noise(jnp.sum, "gaussian")(jnp.ones(2))
    with pytest.raises(TypeError, match="evaluation="):
        add_noise(jnp.sum, "drift")(jnp.ones(2))


def test_added_noise_is_independent_of_the_functions_own():
    def fn(x, shift, key, evaluation):
        return x + shift + evaluation + jax.random.normal(key)

    noisy = add_noise(fn, "gaussian:1")
    draw = jax.jit(jax.vmap(lambda key: noisy(1.0, 2.0, key=key, evaluation=3)))
    values = draw(jax.random.split(KEY, 4000))
    assert stats.kstest(values, stats.norm(6, 2**0.5).cdf).pvalue > 1e-3


def column_of_sums(x, evaluation):
    return x.sum(axis=1, keepdims=True) + evaluation[:, None]


def test_a_noisy_black_box_keeps_its_settings_and_pickles():
    box = add_noise(BlackBox(column_of_sums, batched=True, on_error="nan"), "alternating")
    box = pickle.loads(pickle.dumps(box))
    assert box.batched and box.on_error == "nan"
    values = box.fn(np.ones((3, 2)), rng=np.random.default_rng(0), evaluation=np.arange(1, 4))
    assert values.dtype == np.float64 and values.tolist() == [[2], [5], [4]]


def test_a_black_boxs_bad_result_is_not_disguised():
    box = add_noise(BlackBox(lambda x: None), "gaussian")
    assert box.fn(0.0, rng=np.random.default_rng(0), evaluation=1) is None


@pytest.mark.parametrize("on_host", [False, True])
def test_lognormal_noise_scales_the_excess_over_a_problems_minimum(on_host):
    def raised(x):
        return x[0] ** 2 + 100

    problem = Problem(BlackBox(raised) if on_host else raised, x0=[1.0], minimum=100)
    fn, x = problem.instance(KEY).objective("lognormal:0.5"), np.array([2.0])
    if on_host:
        rng = np.random.default_rng(0)
        values = np.array([fn.fn(x, rng=rng) for _ in range(2000)])
    else:
        values = jax.vmap(lambda key: fn(x, key=key))(jax.random.split(KEY, 2000))
    assert stats.kstest(values, stats.lognorm(0.5, 100, 4).cdf).pvalue > 1e-3
