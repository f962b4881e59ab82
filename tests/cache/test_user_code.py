"""A call runs the user's code as it is now, compiles only what is new, and piles nothing up."""

import collections
import functools
import gc
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.backend import get_backend

import randjax
from randjax.cache import memory, programs
from randjax.cache.functions import trace_function
from randjax.compiler.devices import on_cpu

KEY, X0 = jax.random.key(0), np.zeros(2, np.float32)
VECTOR = jax.ShapeDtypeStruct((20,), np.float32)
now = types.SimpleNamespace(value=None)


def minimize(fn, x0=X0, key=KEY, **options):
    return randjax.minimize(fn, x0, key=key, **{"budget": 200, "method": "matyas", **options}).x


def bowl(x):
    return jnp.sum((x - now.value) ** 2)


PATHS = {
    "short": minimize,
    "long": functools.partial(minimize, budget=30_000),
    "segments": functools.partial(minimize, budget=30_000, progress=True),
    "vmap": lambda fn, **options: jax.vmap(lambda k: minimize(fn, key=k, **options))(KEY[None])[0],
    "jit": lambda fn, **options: jax.jit(lambda: minimize(fn, **options))(),
}


@pytest.mark.parametrize("path", PATHS)
def test_an_objective_is_traced_again_and_its_old_programs_are_freed(path, monkeypatch):
    monkeypatch.setattr(memory.memory(), "with_user_code", memory.Recent(1))
    with on_cpu():
        monkeypatch.setattr(memory.memory(), "with_user_code", memory.Recent(1))
    counts = []
    for now.value in (1.0, 3.0):
        np.testing.assert_allclose(PATHS[path](bowl), now.value, atol=0.05)
        counts.append(_live_programs())
    assert counts[1] <= counts[0]


def _live_programs():
    memory.begin_plain_call()
    gc.collect()
    return len(get_backend().live_executables())


def test_compare_traces_the_same_problem_again():
    def raised(x):
        return jnp.sum(x**2) + now.value

    problem = randjax.Problem(raised, x0=X0)
    for now.value in (100.0, 300.0):
        results = randjax.compare("matyas", problem, seeds=1, budget=10, history=1)
        assert results.final.value.item() == pytest.approx(now.value)


@pytest.mark.parametrize("path", ["short", "long", "vmap"])
def test_new_values_in_arrays_and_arguments_compile_nothing(path, compilations):
    centre = np.zeros(2, np.float32)

    def fn(x, shift):
        return jnp.sum((x - centre - shift) ** 2)

    for value in (0.5, 1.0):
        centre[:] = value
        compilations.clear()
        options = {"args": (value,), "x0": X0 + value, "bounds": (-value, 4 * value)}
        x = PATHS[path](fn, method=randjax.Matyas(threshold=1e-9 * value), **options)
        np.testing.assert_allclose(np.asarray(x), 2 * value, atol=0.05)
    assert not compilations


def schedule(trials):
    return now.value


class Scripted(randjax.Matyas):
    def propose(self, key, state, task):
        return jnp.full((1, task.dim), now.value)


def second_point_by_study(method):
    study = randjax.Study(X0, key=KEY, budget=20, method=method)
    study.tell(study.ask(), 1.0)
    return study.ask().x


def second_point_by_step(method):
    state, _ = method.step(KEY, method.init(KEY, X0), jnp.sum)
    return method.ask(KEY, state)[0].x[0]


@pytest.mark.parametrize("second_point", [second_point_by_study, second_point_by_step])
@pytest.mark.parametrize(
    "method", [randjax.Matyas(step_size=schedule), Scripted()], ids=["schedule", "class"]
)
def test_a_method_with_the_users_code_is_traced_again(method, second_point, compilations):
    points = []
    for now.value in (1.0, 3.0, 1.0):
        compilations.clear()
        points.append(np.asarray(second_point(method)))
    assert np.all(points[0] != 0) and not compilations
    np.testing.assert_allclose(points[1:], [3 * points[0], points[0]], rtol=1e-5)


def test_a_projection_is_traced_again():
    method = randjax.KieferWolfowitz(a=0.3, c=0.1, project=lambda x: jnp.minimum(x, now.value))
    for now.value in (1.0, 2.0):
        x = minimize(lambda x: jnp.sum((x - 5) ** 2), method=method)
        np.testing.assert_allclose(x, now.value, atol=0.11)


def test_a_constraint_is_traced_again():
    def limit(x):
        return now.value - x

    for now.value in (1.0, 3.0):
        np.testing.assert_allclose(minimize(jnp.sum, constraints=limit), now.value, atol=0.01)
        state = randjax.Matyas().init(KEY, X0, constraints=limit)
        np.testing.assert_allclose(np.asarray(state.best_x), now.value, atol=1e-4)


def test_a_new_objective_and_constraint_compile_only_themselves(monkeypatch):
    minimize(jnp.sum, constraints=lambda x: 1 - x)
    texts, compile_ = [], programs._compile
    monkeypatch.setattr(programs, "_compile", lambda d, n: texts.append(d.text) or compile_(d, n))
    monkeypatch.setenv("RANDJAX_CACHE", "0")
    x = minimize(lambda x: jnp.sum(jnp.exp(x)), constraints=lambda x: 0.5 - jnp.tanh(x))
    np.testing.assert_allclose(x, np.arctanh(0.5), atol=0.01)
    # The constraint has a program for one point, and one for the probes of its Jacobian.
    assert ["tanh" in text for text in texts].count(True) == 2
    assert ["exponential" in text for text in texts if "tanh" not in text] == [True]


def test_a_result_is_made_of_the_callers_own_containers(compilations):
    for _ in range(2):
        compilations.clear()
        Point = collections.namedtuple("Point", "a b")
        assert type(minimize(lambda p: p.a**2 + p.b**2, Point(1.0, 2.0))) is Point
    assert not compilations


def through_a_jitted_helper(value):
    table = jnp.zeros(2000).at[1000].set(value)
    return lambda x, y: jax.jit(lambda x: x * jnp.sum(table * x[0]))(x)


def through_a_callback(value):
    return lambda x, y: jax.pure_callback(lambda x: np.float32(value) * x, VECTOR, x)


def through_the_choice_of_argument(value):
    return lambda x, y: jax.jit(lambda x, y: [1 * x, 1 * y][value > 1])(x, y)


def through_the_last_digit(value):
    return lambda x, y: (x * np.float32(1 + value * 2**-23) - x) * 2**23


@pytest.mark.parametrize(
    "make",
    [
        through_a_jitted_helper,
        through_a_callback,
        through_the_choice_of_argument,
        through_the_last_digit,
    ],
)
def test_functions_that_lower_to_much_the_same_code_are_told_apart(make):
    ones = np.ones(20, np.float32)
    for value in (1, 3):
        run = trace_function(make(value), VECTOR, VECTOR).compile(quickly=True)
        np.testing.assert_array_equal(run(ones, 3 * ones)[0], value)


def test_the_same_callback_is_not_compiled_again(compilations):
    for _ in range(2):
        compilations.clear()
        traced = trace_function(lambda x: jax.pure_callback(np.negative, VECTOR, x), VECTOR)
        traced.compile(quickly=True)
    assert not compilations
