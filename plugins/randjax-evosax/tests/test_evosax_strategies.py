import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax

NAMES = [name for name in randjax.available() if name.startswith("evosax/")]


def test_there_are_at_least_25():
    assert len(NAMES) >= 25
    assert {"evosax/snes", "evosax/cma_es", "evosax/open_es", "evosax/pso"} <= set(NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_defaults_make_progress_within_bounds_and_budget(name):
    dim, budget = 12, 12_001
    units = np.logspace(-3, 3, dim, dtype=np.float32)
    lower, upper, x0 = -units, 4 * units, 3.5 * units
    # Half of the optimum's coordinates lie just inside a bound, so many draws fall beyond it.
    centre = np.resize(np.float32([-0.9, 1.0]), dim)

    def loss(x):
        return 1e5 * jnp.sum((x / units - centre) ** 2)

    method = pickle.loads(pickle.dumps(randjax.make(name)))

    def step(carry):
        state, calls, inside = carry
        batch, state = method.ask(jax.random.fold_in(jax.random.key(1), state.steps), state)
        inside &= jnp.all((lower <= batch.x) & (batch.x <= upper))
        state, _ = method.tell(state, batch, jax.vmap(loss)(batch.x))
        return state, calls + batch.mask.sum(), inside

    def run(key):
        start = method.init(key, x0, bounds=(lower, upper), budget=budget), 0, True
        state, calls, inside = jax.lax.while_loop(lambda c: c[0].evaluations < budget, step, start)
        return loss(method.recommend(state)) / loss(x0), calls, inside

    remaining, calls, inside = jax.jit(run)(jax.random.key(0))
    assert inside
    assert calls == budget
    assert remaining < 1e-2  # Uniform sampling would leave about 0.06.
