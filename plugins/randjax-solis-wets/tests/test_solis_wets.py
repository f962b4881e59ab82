import jax
import numpy as np

import randjax
from randjax.testing import parametrize_with_checks


@parametrize_with_checks(["solis_wets"])
def test_conformance(check):
    check()


def test_it_follows_the_rules_of_the_paper():
    def objective(x):
        return float(np.sum((x - 30.0) ** 2))

    method = randjax.make("solis_wets", step_size=0.01)
    keys = iter(jax.random.split(jax.random.key(0), 1000))

    def evaluate(state):
        key = next(keys)
        batch, state = method.ask(key, state)
        point = np.asarray(batch.x[0])
        noise = np.asarray(randjax.sampling.normal(key, (2,)))
        return method.tell(state, batch, [objective(point)])[0], point, noise

    with jax.enable_x64(True):
        state, x, _ = evaluate(method.init(jax.random.key(1), np.zeros(2)))
        np.testing.assert_array_equal(x, 0)
        bias, rho, successes, failures, rhos = np.zeros(2), 0.01, 0, 0, []
        for _ in range(80):
            state, point, noise = evaluate(state)
            step = bias + rho * noise
            np.testing.assert_allclose(point, x + step, rtol=1e-12)
            if objective(point) < objective(x):
                x, bias, successes, failures = point, 0.2 * bias + 0.4 * step, successes + 1, 0
            else:
                state, point, _ = evaluate(state)
                np.testing.assert_allclose(point, x - step, rtol=1e-12)
                if objective(point) < objective(x):
                    x, bias, successes, failures = point, bias - 0.4 * step, successes + 1, 0
                else:
                    bias, successes, failures = bias / 2, 0, failures + 1
            rho *= 2 if successes >= 5 else 0.5 if failures >= 3 else 1
            rhos.append(rho)
    assert max(rhos) > 1 and rhos[-1] < max(rhos) / 8  # Both rules came into play.
