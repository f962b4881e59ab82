"""Given gains against the papers' recurrences, and against figures from independent NumPy runs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import randjax
from randjax import problems, sampling

UNIFORM = problems.Uniform(half_width=0.5)
BEST_GAINS = {"alpha": 3**0.5 / 4, "beta": 2 / 3**0.5}


def parabola(x):
    return jnp.sum(x**2 - 4 * x - 2)


def wavy(x):
    return jnp.sum(x**2 + x - jnp.sin(x))


def sphere(x):
    return jnp.sum(x**2)


@eqx.filter_jit
def _answers(method, fn, x0, *, noise=UNIFORM, seeds=1000):
    """The answers after 100, 1,000 and 10,000 steps, with shape (3, seeds, d)."""
    objective = problems.add_noise(fn, noise)

    def run(key):
        def until(state, steps):
            def step(n, state):
                return method.step(sampling.fold_in(key, n), state, objective)[0]

            state = jax.lax.fori_loop(state.steps, steps, step, state)
            return state, method.recommend(state)

        marks = jnp.array([100, 1000, 10_000], jnp.int32)
        return jax.lax.scan(until, method.init(key, x0), marks)[1]

    keys = jax.random.split(jax.random.key(0), seeds)
    return jax.vmap(run, out_axes=1)(keys)


def answers(*args, **options):
    return np.asarray(_answers(*args, **options), float)


@pytest.mark.optimised
def test_two_measurements_reach_the_optimal_rate():
    errors = np.mean((answers(randjax.KernelSA(**BEST_GAINS), parabola, [3]) - 2) ** 2, (1, 2))
    assert errors == pytest.approx([6.64e-3, 1.98e-3, 6.25e-4], rel=0.15)
    assert np.polyfit([2, 3, 4], np.log10(errors), 1)[0] == pytest.approx(-0.51, abs=0.03)


@pytest.mark.optimised
def test_smoothness_five():
    x = answers(randjax.KernelSA(smoothness=5, alpha=1 / 8, beta=2), parabola, [3])
    assert np.median((x - 2) ** 2, (1, 2)) == pytest.approx([4.2e-3, 6.2e-4, 1.0e-4], rel=0.3)


@pytest.mark.optimised
def test_one_measurement():
    method = randjax.KernelSA(alpha=0.0798, beta=6.264, measurements=1, project=(0, 5))
    errors = np.mean((answers(method, parabola, [3]) - 2) ** 2, (1, 2))
    assert errors == pytest.approx([0.130, 0.0534, 0.0181], rel=0.15)


@pytest.mark.optimised
def test_arbitrary_noise_fools_only_kiefer_wolfowitz():
    noise = problems.Alternating(size=0.5, decay=0.25)
    fooled = answers(randjax.KieferWolfowitz(a=0.5, c=1), parabola, [3], noise=noise, seeds=1)
    assert fooled[-1].item() == pytest.approx(1.75, abs=1e-3)
    x = answers(randjax.KernelSA(**BEST_GAINS), parabola, [3], noise=noise)
    assert np.mean((x[-1] - 2) ** 2) == pytest.approx(5.7e-5, rel=0.15)


@pytest.mark.parametrize(("smoothness", "error"), [(2, 6.8e-5), (3, 2.06e-4), (5, 2.7e-5)])
@pytest.mark.optimised
def test_higher_order_pays(smoothness, error):
    method = randjax.KernelSA(smoothness=smoothness, alpha=1 / 8, beta=4, project=(-2, 2))
    assert np.mean(answers(method, wavy, [1])[-1] ** 2) == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize(("kernel", "low", "high"), [("radial", 0, 5e-3), ("product", 1, np.inf)])
@pytest.mark.optimised
def test_only_the_radial_kernel_survives_ten_dimensions(kernel, low, high):
    def errors(box):
        method = randjax.KernelSA(smoothness=5, alpha=1 / 4, beta=2, kernel=kernel, project=box)
        return np.sum(answers(method, sphere, np.ones(10), seeds=50) ** 2, axis=2)

    assert low < errors((-2, 2))[-1].mean() < high
    assert errors((-np.inf, np.inf))[0].mean() > 1e3


def trajectory(method, fn, x0, steps=6):
    """For n = 1, 2, …: n, the iterate before the step, the probes, their values, and the state."""
    state = method.init(jax.random.key(0), x0, budget=400)
    for n in range(1, steps + 1):
        x = np.asarray(state.method.x)
        batch, state = method.ask(jax.random.key(n), state)
        values = np.array([fn(point) for point in np.asarray(batch.x)])
        state, _ = method.tell(state, batch, values)
        yield n, x, np.asarray(batch.x), values, state


def quartic(x):
    return np.sum(x**4) + x[0] * x[1] + 3


@pytest.mark.parametrize("measurements", [1, 2])
@pytest.mark.usefixtures("x64")
def test_spsa_follows_spalls_recurrence(measurements):
    a, c = np.array([0.01, 0.02, 0.03]), 0.7
    method = randjax.SPSA(a=a, c=c, measurements=measurements)
    offset = 400 / measurements / 10
    for n, x, probes, y, state in trajectory(method, quartic, [1, -1, 0.5]):
        radius = c / n**0.101
        signs = (probes[-1] - x) / radius
        assert abs(signs) == pytest.approx(1)
        assert measurements == 1 or probes.mean(axis=0) == pytest.approx(x)
        gradient = signs * (y[0] if measurements == 1 else (y[1] - y[0]) / 2) / radius
        np.testing.assert_allclose(state.method.x, x - a / (n + offset) ** 0.602 * gradient)


@pytest.mark.usefixtures("x64")
def test_kiefer_wolfowitz_takes_central_differences_and_averages():
    method = randjax.KieferWolfowitz(a=0.05, c=0.3, average=True, burn_in=2)
    iterates = []
    for n, x, _, _, state in trajectory(method, quartic, [1, -1, 0.5]):
        radius = 0.3 * n**-0.25
        changes = np.array([quartic(x + step) - quartic(x - step) for step in radius * np.eye(3)])
        iterates.append(x - 0.05 / n * changes / (2 * radius))
        np.testing.assert_allclose(state.method.x, iterates[-1])
        assert state.evaluations == 6 * n
    np.testing.assert_allclose(method.recommend(state), np.mean(iterates[2:], axis=0))


@pytest.mark.usefixtures("x64")
def test_the_product_kernel_follows_granichins_recurrence():
    method = randjax.KernelSA(smoothness=4, alpha=0.01, beta=0.5, kernel="product")
    for n, x, probes, y, state in trajectory(method, quartic, [1, -1]):
        u = (probes[1] - x) / (0.5 * n ** (-1 / 8))
        weight = 5 * u * (15 - 84 * u**2) * (9 / 4 - 15 * u[::-1] ** 2)
        step = 0.01 * n ** (-1 + 1 / 8) * weight * (y[1] - y[0]) / 2
        np.testing.assert_allclose(state.method.x, x - step)
    np.testing.assert_allclose([state.method.alpha, state.method.beta], [[0.01] * 2, [0.5] * 2])


@pytest.mark.usefixtures("x64")
def test_an_optax_optimiser_gets_the_estimate():
    adam = optax.adam(0.1)
    moments, update = adam.init(jnp.zeros(2)), eqx.filter_jit(adam.update)
    for _, x, probes, y, state in trajectory(randjax.SPSA(optimizer=adam), quartic, [1, -1]):
        move, moments = update((y[1] - y[0]) / (probes[1] - probes[0]), moments)
        np.testing.assert_allclose(state.method.x, x + move)


@pytest.mark.parametrize(
    ("project", "norm"),
    [
        (optax.projections.projection_l2_ball, lambda n: 1),
        (lambda x, n: optax.projections.projection_l2_ball(x, n**0.5), lambda n: n**0.5),
    ],
)
@pytest.mark.usefixtures("x64")
def test_projection_holds_the_iterate_but_not_the_probes(project, norm):
    method = randjax.KieferWolfowitz(a=10, c=1, project=project)
    for n, _, probes, _, state in trajectory(method, np.sum, [3, 0]):
        assert np.linalg.norm(method.recommend(state)) == pytest.approx(norm(n))
        assert np.linalg.norm(probes, axis=1).max() > norm(n)
