"""Time and memory of an SPSA training step on a 10-million-parameter MLP, batch 256.

Run `python benchmarks/large_model.py` on an idle machine. `--memory-only` compiles the steps
and runs nothing. The exit status is 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

import randjax

WIDTH, DEPTH, CLASSES, BATCH = 1024, 10, 10, 256
TIME_TARGET, MEMORY_TARGET = 1.5, 3.0


def make_model() -> eqx.nn.MLP:
    return eqx.nn.MLP(WIDTH, CLASSES, WIDTH, DEPTH, key=jax.random.key(0))


STRUCTURE = eqx.filter_eval_shape(make_model)
SHAPES, STATIC = eqx.partition(STRUCTURE, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))


def loss(
    params: PyTree, inputs: Float[Array, "batch width"], labels: Int[Array, " batch"]
) -> Float[Array, ""]:
    logits = jax.vmap(eqx.combine(params, STATIC))(inputs)
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def compile_step(estimator: str, directions: int, *data: Array) -> Any:
    """A whole training step: the probes, the estimate and an SGD update in place."""
    estimate = randjax.value_and_grad(loss, estimator=estimator, radius=1e-3, directions=directions)
    optimiser = optax.sgd(1e-6)

    def step(params: PyTree, key: PRNGKeyArray, *data: Array) -> tuple[PyTree, Float[Array, ""]]:
        value, grads = estimate(params, *data, key=key)
        updates, _ = optimiser.update(grads, optimiser.init(params))
        return optax.apply_updates(params, updates), value

    return jax.jit(step, donate_argnums=0).lower(SHAPES, jax.random.key(0), *data).compile()


def median_times(forward: Any, step: Any, repeats: int, *data: Array) -> tuple[float, float]:
    """Seconds for two forward passes and for one step, in turns so that drift hits both."""
    params = eqx.filter(make_model(), eqx.is_array)
    forward_times, step_times = [], []
    for key in list(jax.random.split(jax.random.key(2), repeats + 1)):
        start = time.perf_counter()
        for _ in range(2):
            forward(params, *data).block_until_ready()
        middle = time.perf_counter()
        params, _ = jax.block_until_ready(step(params, key, *data))
        step_times.append(time.perf_counter() - middle)
        forward_times.append(middle - start)
    return statistics.median(forward_times[1:]), statistics.median(step_times[1:])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--memory-only", action="store_true")
    parser.add_argument("--estimator", default="spsa")
    parser.add_argument("--repeats", type=int, default=30)
    options = parser.parse_args()

    data = jax.random.normal(jax.random.key(1), (BATCH, WIDTH)), jnp.arange(BATCH) % CLASSES
    size = sum(leaf.size for leaf in jax.tree.leaves(SHAPES))
    copy = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(SHAPES))
    forward: Any = jax.jit(loss).lower(SHAPES, *data).compile()
    baseline = forward.memory_analysis().temp_size_in_bytes
    print(f"{size:,} parameters ({copy / 1e6:.1f} MB), batch {BATCH}, JAX {jax.__version__}")

    passed = True
    steps = {count: compile_step(options.estimator, count, *data) for count in (1, 64)}
    for count, step in steps.items():
        copies = (step.memory_analysis().temp_size_in_bytes - baseline) / copy
        passed &= copies <= MEMORY_TARGET
        print(
            f"directions={count}: temporary memory is {copies:.2f} copies of the parameters "
            f"beyond a forward pass (target {MEMORY_TARGET:g})"
        )
    if not options.memory_only:
        two_passes, one_step = median_times(forward, steps[1], options.repeats, *data)
        passed &= one_step <= TIME_TARGET * two_passes
        print(
            f"two forward passes {two_passes * 1e3:.1f} ms, two-probe step {one_step * 1e3:.1f} "
            f"ms: ratio {one_step / two_passes:.2f} (target {TIME_TARGET:g})"
        )
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
