import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax

KEY = jax.random.key(0)
AXIS = np.eye(6, dtype=np.float32)


def guided_generations(slope, subspace_dims):
    """For each of 200 seeds, the offsets of three generations, and the mean's steps between."""
    method = randjax.make("evosax/guided_es", subspace_dims=subspace_dims, decay=0, std_init=1)

    def generation(state, key):
        batch, asked = method.ask(key, state)
        told, _ = method.tell(asked, batch, batch.x @ slope)
        mean = method.recommend(state)
        return told, (batch.x - mean, method.recommend(told) - mean)

    def run(key):
        return jax.lax.scan(generation, method.init(key, jnp.zeros(6)), jax.random.split(key, 3))[1]

    return map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(KEY, 200)))


def test_guided_es_favours_no_axis_without_a_guide():
    offsets, _ = guided_generations(0 * AXIS[0], subspace_dims=2)
    np.testing.assert_allclose(np.mean(offsets**2, axis=(0, 2)), 1 / 6, rtol=0.2)


def test_guided_es_spends_half_its_variance_along_its_last_step():
    offsets, steps = guided_generations(AXIS[3], subspace_dims=1)
    guides = steps[:, :-1] / np.linalg.norm(steps[:, :-1], axis=-1, keepdims=True)
    along = np.einsum("sgbd,sgd->sgb", offsets[:, 1:], guides)
    assert np.mean(along**2) == pytest.approx(1 / 2 + 1 / 12, rel=0.1)


@pytest.mark.parametrize("name", ["iamalgam_full", "iamalgam_univariate"])
def test_iamalgam_samples_with_its_multiplier(name):
    options = {"population_size": 2000, "std_init": 1e-6, "c_mult_init": 9}
    method = randjax.make(f"evosax/{name}", **options)
    batch, _ = method.ask(KEY, method.init(KEY, np.zeros(2)))
    assert np.std(batch.x) == pytest.approx(3, rel=0.05)


def test_completed_strategies_are_kept_apart_from_their_released_runs():
    names = "guided_es", "iamalgam_full", "iamalgam_univariate", "snes"
    assert [randjax.make(f"evosax/{name}").revision for name in names] == [2, 2, 2, 1]


def test_an_option_that_evosax_never_reads_gets_a_warning():
    with pytest.warns(UserWarning, match="never reads grad_decay"):
        randjax.make("evosax/asebo", grad_decay=0.5)
