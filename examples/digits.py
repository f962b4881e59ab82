"""Train an Equinox classifier on scikit-learn's digits by minimising its error rate itself.

The error rate is a step function of the weights, so its true gradient is zero wherever it exists.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import randjax

STEPS, BATCH = 400, 128


def error_rate(
    model: eqx.nn.Linear, images: Float[Array, "n 64"], labels: Int[Array, " n"]
) -> Float[Array, ""]:
    return jnp.mean(jnp.argmax(jax.vmap(model)(images), axis=1) != labels)


def main() -> None:
    pixels, digits = load_digits(return_X_y=True)
    parts = train_test_split(pixels / 16, digits, test_size=0.25, stratify=digits, random_state=0)
    images, test_images, labels, test_labels = map(jnp.asarray, parts)
    centre = images.mean(axis=0, keepdims=True)
    images, test_images = images - centre, test_images - centre

    # The one line that differs from an ordinary loop, which has eqx.filter_value_and_grad here.
    # A wide radius smooths over the plateaus where some class is never predicted.
    estimate = randjax.value_and_grad(error_rate, radius=0.3, directions=32, batch_size=32)
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, STEPS))

    @eqx.filter_jit
    def step(
        model: eqx.nn.Linear, state: optax.OptState, key: PRNGKeyArray
    ) -> tuple[eqx.nn.Linear, optax.OptState, Float[Array, ""]]:
        batch_key, probe_key = jax.random.split(key)
        rows = jax.random.randint(batch_key, (BATCH,), 0, len(labels))
        value, grads = estimate(model, images[rows], labels[rows], key=probe_key)
        updates, state = optimiser.update(grads, state)
        return eqx.apply_updates(model, updates), state, value

    model = eqx.nn.Linear(64, 10, key=jax.random.key(0))
    state = optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for count, key in enumerate(jax.random.split(jax.random.key(1), STEPS)):
        model, state, value = step(model, state, key)
        if count % 100 == 0:
            print(f"step {count:3d}: error rate of the probes {value:.1%}")

    accuracy = 1 - float(error_rate(model, test_images, test_labels))
    print(f"held-out accuracy: {accuracy:.1%} of {len(test_labels)} images")
    assert accuracy > 0.9


if __name__ == "__main__":
    main()
