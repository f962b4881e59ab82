"""The shared products give what adding the same perturbations densely gives."""

import logging

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from jax.flatten_util import ravel_pytree

import randjax
from randjax.gradients import SPSA, Estimator, LowRank

KEY = jax.random.key(0)
TOKENS = np.array([[3, 0, 6, 3], [1, 1, 5, 2]])


class Densely(Estimator):
    """The draws of `LowRank`, in an estimator that knows nothing of factors."""

    rank: int = eqx.field(static=True)

    def draw_leaves(self, key, shapes, index):
        return LowRank(rank=self.rank).draw_leaves(key, shapes, index)


@pytest.fixture(autouse=True)
def _no_rule_fails(caplog):
    with caplog.at_level(logging.INFO, "randjax.gradients"):
        yield
    assert [record.exc_info for record in caplog.get_records("call")] == []


def normal(*shape):
    return np.random.default_rng(shape).normal(size=shape).astype(np.float32)


def both_ways(loss, rank, **options):
    def run(params, radius, key):
        return [
            randjax.grad(loss, estimator=way, radius=radius, directions=3, report=True, **options)(
                params, key=key
            )
            for way in (LowRank(rank=rank), Densely(rank))
        ]

    return jax.jit(run)


def assert_alike(results, tolerance=2e-4):
    (grads, report), (dense_grads, dense_report) = results
    assert np.ptp(dense_report.values) > 0
    assert not any(jax.tree.leaves(dense_report.fast))
    for ours, theirs in [(report.values, dense_report.values), (grads, dense_grads)]:
        ours, theirs = ravel_pytree(ours)[0], ravel_pytree(theirs)[0]
        np.testing.assert_allclose(ours, theirs, atol=tolerance * max(np.max(np.abs(theirs)), 1))


def copied_matrices(params, report):
    pairs = zip(jax.tree.leaves_with_path(params), jax.tree.leaves(report.fast), strict=True)
    return [jax.tree_util.keystr(path) for (path, x), fast in pairs if x.ndim > 1 and not fast]


def from_equinox(model, apply):
    params, rest = eqx.partition(model, eqx.is_inexact_array)
    return params, lambda params: apply(eqx.combine(params, rest))


def from_linen(model, inputs):
    shapes = jax.eval_shape(model.init, KEY, inputs)
    params = jax.tree.map(lambda leaf: normal(*leaf.shape) / 3, shapes)
    return params, lambda params: model.apply(params, inputs)


def equinox_mlp():
    return from_equinox(eqx.nn.MLP(4, 3, 6, 2, key=KEY), lambda m: jax.vmap(m)(normal(5, 4)))


def equinox_attention():
    model = eqx.nn.Embedding(7, 4, key=KEY), eqx.nn.MultiheadAttention(2, 4, key=KEY)
    return from_equinox(model, lambda m: m[1](*[jax.vmap(m[0])(jnp.asarray(TOKENS[0]))] * 3))


def equinox_recurrent():
    def apply(cell):
        return lax.scan(lambda h, x: (cell(x, h), None), jnp.zeros(5), normal(4, 3))[0]

    return from_equinox(eqx.nn.GRUCell(3, 5, key=KEY), apply)


def linen_convolutional():
    layers = [linen.Conv(3, (2, 2)), jnp.tanh, lambda x: x.reshape(2, -1), linen.Dense(4)]
    return from_linen(linen.Sequential(layers), normal(2, 4, 4, 2))


def linen_recurrent():
    return from_linen(linen.RNN(linen.OptimizedLSTMCell(4)), normal(2, 3, 5))


def linen_tied_transformer():
    class Block(linen.Module):
        @linen.compact
        def __call__(self, x, _):
            return x + linen.MultiHeadDotProductAttention(2)(linen.LayerNorm()(x)), None

    class Transformer(linen.Module):
        @linen.compact
        def __call__(self, tokens):
            embed = linen.Embed(7, 4)
            stacked = {"variable_axes": {"params": 0}, "split_rngs": {"params": True}, "length": 2}
            return embed.attend(linen.scan(linen.remat(Block), **stacked)()(embed(tokens), None)[0])

    return from_linen(Transformer(), TOKENS)


def nnx_stacked():
    layers = nnx.vmap(lambda key: nnx.Linear(4, 4, rngs=nnx.Rngs(key)))(jax.random.split(KEY, 3))
    apply = nnx.scan(lambda x, layer: jnp.tanh(layer(x)), out_axes=nnx.Carry)
    return layers, nnx.jit(lambda layers: apply(jnp.asarray(normal(2, 4)), layers))


MODELS = {
    equinox_mlp: [],
    equinox_attention: [],
    equinox_recurrent: [],
    linen_convolutional: ["['params']['layers_0']['kernel']"],
    linen_recurrent: [],
    # Its biases have an axis of heads, so they are matrices that are only added.
    linen_tied_transformer: [
        f"['params']['ScanCheckpointBlock_0']['MultiHeadDotProductAttention_0']['{name}']['bias']"
        for name in ("key", "query", "value")
    ],
    nnx_stacked: [],
}


@pytest.mark.parametrize("build", MODELS, ids=lambda build: build.__name__)
def test_models(build):
    params, apply = build()
    rank = 1 + list(MODELS).index(build) % 2
    run = both_ways(lambda params: jnp.mean(jnp.sin(apply(params))), rank)

    @given(seed=st.integers(0, 2**31 - 1), radius=st.floats(0.03, 0.3), size=st.floats(0.2, 1.5))
    def check(seed, radius, size):
        scaled = jax.tree.map(lambda leaf: size * leaf, params)
        results = run(scaled, radius, jax.random.key(seed))
        assert_alike(results)
        assert copied_matrices(params, results[0][1]) == MODELS[build]

    check()


X, INDEX = normal(3, 4), jnp.int32(1)


def loop_of_products(w):
    return lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] @ w @ w.T / 6), (0, X))[1]


@jax.custom_vjp
def product_with_own_derivative(w):
    return X @ w


product_with_own_derivative.defvjp(lambda w: (X @ w, None), lambda _, g: (X.T @ g,))

# Each takes a weight of shape (4, 6).
SHARED = {
    "vector": lambda w: w @ normal(6),
    "both axes summed": lambda w: jnp.einsum("ij,bij->b", w, normal(2, 4, 6)),
    "batch axis": lambda w: jnp.einsum("ij,bij->bi", w, normal(2, 4, 6)),
    "integer input": lambda w: jnp.dot(TOKENS, w) / 9,
    "heads": lambda w: jnp.einsum("bi,ihd->hbd", X, w.reshape(4, 2, 3)),
    "new axes": lambda w: X @ jnp.broadcast_to(w, (2, 4, 6)),
    "scaled": lambda w: X @ (2 * lax.stop_gradient(w) / 3),
    "sliced": lambda w: X[:, :2] @ w[1:3, ::2] + X @ w[::-1, 3:],
    "sliced past the end": lambda w: X @ lax.dynamic_slice_in_dim(w, 9 * INDEX, 2, axis=1),
    "split": lambda w: jnp.stack([X @ part for part in jnp.split(w, 2, axis=1)]),
    "joined": lambda w: X @ jnp.concatenate([w, w[:, 2:] * 2], axis=1),
    "stacked": lambda w: X @ jnp.stack([w, w[::-1]]),
    "unstacked": lambda w: jnp.unstack(w)[2],
    "row": lambda w: w[INDEX] + w[0],
    "rows": lambda w: w[TOKENS % 4],
    "columns": lambda w: w[:, np.array([5, 0, 5])],
    "entries": lambda w: w[np.array([0, 3]), np.array([5, 1])],
    "filled": lambda w: jnp.take(w, TOKENS, axis=0, fill_value=0.5),
    "clipped": lambda w: jnp.take(w, TOKENS, axis=0, mode="clip"),
    "rows that the probe chooses": lambda w: w[jnp.argsort(w @ normal(6))[:2]],
    "scanned backwards": lambda w: lax.scan(
        lambda h, layer: (jnp.tanh(h @ layer), h),
        X[:, :2],
        w.reshape(2, 2, 6)[..., :2],
        reverse=True,
    )[1],
    "while": loop_of_products,
    "cond": lambda w: lax.cond((X @ w).sum() > 0, lambda: X @ w, lambda: X[::-1] @ w),
    "custom derivative": product_with_own_derivative,
    "inner gradient": lambda w: jax.grad(lambda x: jnp.sum(jnp.tanh(x @ w)))(X),
    "unused norm": lambda w: (X @ w, jnp.linalg.norm(w))[0],
}
COPIED = {
    "decay": lambda w: X @ w + jnp.mean(w**2),
    "with itself": lambda w: w @ w.T,
    "flattened": lambda w: w.ravel() @ normal(24),
    "regrouped": lambda w: w.reshape(3, 8) @ normal(8),
    "quantised": lambda w: X @ (4 * w).astype(jnp.int8),
    "reciprocal": lambda w: X @ (0.01 / w),
    "computed scale": lambda w: X @ (w * (X @ w).mean()),
    "complex": lambda w: jnp.abs(jnp.dot(X * 1j, w)),
    "joined to data": lambda w: X @ jnp.concatenate([w, normal(4, 1)], axis=1),
    "carried": lambda w: lax.scan(lambda w, _: (w.T.T / 2, X @ w), w, length=2)[1],
    "guarded loop": lambda w: lax.cond(INDEX > 0, loop_of_products, lambda w: X, w),
}


@pytest.mark.parametrize("rank", [1, 3])
def test_each_use_of_a_weight(rank):
    uses = SHARED | COPIED
    names = list(uses)

    def run(estimator):
        def probe(name):
            def loss(w):
                out = jnp.sin(uses[name](w))
                return jnp.mean(out * normal(*out.shape))

            options = {"estimator": estimator, "radius": 0.2, "directions": 2, "batch_size": 4}
            return randjax.grad(loss, report=True, **options)(normal(4, 6), key=KEY)[1]

        return jax.jit(lambda: list(map(probe, names)))()

    for name, ours, theirs in zip(names, run(LowRank(rank=rank)), run(Densely(rank)), strict=True):
        np.testing.assert_allclose(ours.values, theirs.values, atol=2e-5, err_msg=name)
        assert ours.fast == (name in SHARED), name


@settings(max_examples=8)
@given(st.data())
def test_random_products_of_random_views(data):
    lengths = dict(zip("abcde", data.draw(st.permutations([1, 2, 3, 4, 2])), strict=True))

    def axes(among, least):
        return "".join(data.draw(st.lists(st.sampled_from(among), min_size=least, unique=True)))

    weight, other = axes("abcde", 2), axes("abcde", 1)
    turned = "".join(data.draw(st.permutations(weight)))
    result = "".join(a for a in axes("abcde", 0) if a in weight + other)
    # `einsum` would first add up the weight along an axis of its own, which is no product.
    result += "".join(axis for axis in weight if axis not in other + result)

    def loss(w):
        view = w.transpose([weight.index(axis) for axis in turned])
        x = normal(*map(lengths.get, other))
        out = jnp.einsum(f"{other},{turned}->{result}", x, view)
        return jnp.sum(jnp.sin(out) * normal(*out.shape))

    run = both_ways(loss, data.draw(st.integers(1, 2)))
    results = run(normal(*map(lengths.get, weight)), 0.1, KEY)
    assert_alike(results)
    assert results[0][1].fast


@pytest.mark.parametrize("rank", [1, 4])
def test_entries_are_uncorrelated_with_variance_one(rank):
    like = [jnp.zeros((2, 3)), jnp.zeros((2, 1, 2, 2)), jnp.zeros(2), jnp.zeros(())]
    draw = jax.vmap(lambda key: LowRank(rank=rank).draw(key, like)[0])
    drawn = jax.jit(draw)(jax.random.split(KEY, 40_000))
    flat = np.concatenate([np.reshape(leaf, (40_000, -1)) for leaf in drawn], axis=1)
    np.testing.assert_allclose(flat.T @ flat / len(flat), np.eye(17), atol=0.03)
    matrix = LowRank(rank=rank).draw(KEY, jnp.zeros((20, 30)))[0]
    assert np.linalg.matrix_rank(matrix, tol=1e-4) == rank


def test_a_vector_is_perturbed_as_by_spsa():
    np.testing.assert_array_equal(LowRank().draw(KEY, jnp.zeros(9)), SPSA().draw(KEY, jnp.zeros(9)))


def test_mean_is_the_gradient_over_several_blocks_of_directions():
    def loss(p):
        return jnp.sum(jnp.tanh(X @ p["w"] / 3 + p["b"]))

    params = {"w": normal(4, 6), "b": normal(6)}
    estimate = randjax.grad(loss, estimator=LowRank(rank=2), directions=50_001)
    expected = jax.grad(loss)(params)
    assert eqx.tree_equal(jax.jit(estimate)(params, key=KEY), expected, rtol=0, atol=0.08)


def test_a_radius_for_each_entry_is_added_densely():
    results = both_ways(lambda w: jnp.sum(jnp.sin(X @ w)), 1)(
        normal(4, 6), 0.1 + np.abs(normal(4, 6)), KEY
    )
    assert_alike(results)
    assert not results[0][1].fast


@pytest.mark.parametrize("stored", [jnp.bfloat16, jnp.float32])
@pytest.mark.parametrize(
    "use", [lambda w: jnp.eye(2, dtype=w.dtype) @ w, lambda w: w[np.arange(2)]]
)
def test_a_radius_below_the_spacing_of_half_precision_is_not_lost(stored, use):
    slopes = np.float32([[1, -2], [0.5, 3]])

    def loss(w):
        return jnp.sum(use(w.astype(jnp.bfloat16)).astype(jnp.float32) * slopes)

    estimate = randjax.grad(loss, estimator="low_rank", radius=1e-3, directions=50_000, report=True)
    grads, report = jax.jit(estimate)(jnp.full((2, 2), 1.5, stored), key=KEY)
    assert report.fast
    assert grads.dtype == stored
    np.testing.assert_allclose(grads.astype(jnp.float32), slopes, atol=0.2)


def test_outside_jit_it_shares_what_it_can_trace_and_runs_the_rest():
    def run(loss):
        estimate = randjax.grad(loss, estimator="low_rank", radius=0.1, directions=3, report=True)
        return estimate(normal(4, 6), key=KEY)

    traced, untraceable = run(lambda w: jnp.sum(X @ w)), run(lambda w: np.sum(X @ np.asarray(w)))
    assert traced[1].fast
    assert_alike([traced, untraceable])
    with pytest.raises(ZeroDivisionError):
        run(lambda w: 1 / 0)


def test_memory_does_not_grow_with_members_times_parameters():
    params = {name: jax.ShapeDtypeStruct((2048, 2048), jnp.float32) for name in ("table", "w")}

    def loss(p, key):
        hidden = jnp.take(p["table"], jax.random.randint(key, (2,), 0, 2048), axis=0)
        hidden = lax.cond(hidden.sum() > 0, lambda: jnp.tanh(hidden @ p["w"]), lambda: hidden)
        return jnp.sum(hidden @ p["table"].T)

    estimate = randjax.grad(loss, estimator="low_rank", directions=128, batch_size=256)
    memory = jax.jit(estimate).lower(params, key=KEY).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2 * (2 * 2048 * 2048 * 4)


def test_rank_must_be_a_positive_whole_number():
    with pytest.raises(ValueError, match="rank must be at least 1"):
        LowRank(rank=0)
