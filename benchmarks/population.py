"""A step of evolution strategies on a 256-512-512-10 MLP with 256 members, against inference.

A step draws the members, evaluates them, and makes an SGD update. Each mirrored pair reads rows
of its own, so no layer's product can be computed once for all. Run it on an idle machine.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from timing import describe_machine, interleave, print_table

import randjax

WIDTHS, MEMBERS, RADIUS, RATE = (256, 512, 512, 10), 256, 0.01, 0.01
OURS: dict[str, dict[str, Any]] = {
    "`low_rank`": {"estimator": "low_rank"},
    "`spsa`": {"estimator": "spsa"},
}
SLOW: dict[str, dict[str, Any]] = {"`spsa`, `batch_size=32`": {"batch_size": 32}}


def make_model() -> PyTree:
    keys = jax.random.split(jax.random.key(0), len(WIDTHS) - 1)
    return [
        (jax.random.normal(key, (n, m)) / n**0.5, jnp.zeros(m))
        for key, n, m in zip(keys, WIDTHS, WIDTHS[1:], strict=False)
    ]


def loss(model: PyTree, x: Float[Array, "rows 256"]) -> Float[Array, ""]:
    for weight, bias in model[:-1]:
        x = jax.nn.relu(x @ weight + bias)
    return jnp.mean((x @ model[-1][0] + model[-1][1] - 1) ** 2)


def member_loss(model: PyTree, data: Float[Array, "members rows 256"], key: PRNGKeyArray) -> Array:
    return loss(model, data[jax.random.randint(key, (), 0, len(data))])


def inference(model: PyTree, data: Array, key: PRNGKeyArray) -> Array:
    return loss(model, data.reshape(-1, WIDTHS[0]))


def our_step(options: dict[str, Any], model: PyTree, data: Array, key: PRNGKeyArray) -> PyTree:
    estimate = randjax.grad(member_loss, radius=RADIUS, directions=MEMBERS // 2, **options)
    return jax.tree.map(lambda x, slope: x - RATE * slope, model, estimate(model, data, key=key))


def open_es_step(model: PyTree, data: Array, key: PRNGKeyArray) -> PyTree:
    from evosax.algorithms import Open_ES

    strategy = Open_ES(MEMBERS, model, optimizer=optax.sgd(RATE), std_schedule=lambda _: RADIUS)
    params, (ask_key, rows_key) = strategy.default_params, jax.random.split(key)
    members, state = strategy.ask(ask_key, strategy.init(key, model, params), params)
    keys = jnp.tile(jax.random.split(rows_key, MEMBERS // 2), 2)
    values = jax.lax.map(lambda pair: member_loss(pair[0], data, pair[1]), (members, keys))
    return strategy.get_mean(strategy.tell(key, members, values, state, params)[0])


def measure(steps: dict[str, Callable[..., Any]], rows: int, rounds: int) -> list[list[str]]:
    data = jax.random.normal(jax.random.key(1), (MEMBERS, rows, WIDTHS[0]))
    args = make_model(), data, jax.random.key(2)
    built: Any = {name: jax.jit(step).lower(*args).compile() for name, step in steps.items()}
    times = interleave({name: functools.partial(run, *args) for name, run in built.items()}, rounds)
    return [
        [
            str(rows),
            name,
            f"{1e3 * seconds:.1f}",
            f"{seconds / times['inference']:.2f}",
            f"{seconds / times['`low_rank`']:.2f}",
            f"{built[name].memory_analysis().temp_size_in_bytes / 1e6:.1f}",
        ]
        for name, seconds in times.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--quick", action="store_true", help="leave out the slowest contestants")
    options = parser.parse_args()
    steps: dict[str, Callable[..., Any]] = {"inference": inference}
    for name, settings in (OURS if options.quick else OURS | SLOW).items():
        steps[name] = functools.partial(our_step, settings)
    if not options.quick:
        steps["evosax `Open_ES`"] = open_es_step
    print(f"{describe_machine()}\n")
    print_table(
        ["Rows a member", "Step", "ms", "× inference", "× `low_rank`", "Temporary MB"],
        [row for rows in (1, 16) for row in measure(steps, rows, options.rounds)],
    )


if __name__ == "__main__":
    main()
