"""Random programs over every operation that the batcher has a rule for, against `jax.vmap`.

A program is a chain: each operation takes operands made from earlier results. The numbers stay
small multiples of a quarter, so that sums are exact in any order and branches cannot flip.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from randjax.compiler.batcher import lanes
from randjax.compiler.batcher.lane_rules import RULES

SEEDS = 3  # also a length of the operands' axes, so that a mistaken axis gives no shape error
F32, I32 = np.float32, np.int32
NUMBERS = [F32, F32, I32, np.uint8, np.int8, np.float16, np.complex64]
REALS, FLOATS, INTEGERS = NUMBERS[:-1], [F32, np.float16], [I32, np.uint8, np.int8, np.uint32]
EDGES = np.array([0, -1, 1, 0.5, -2.5, np.inf, -np.inf, np.nan], F32)


class Program:
    """Draws operands and parameters while a program is being traced."""

    def __init__(self, seed, x):
        self.rng, self.source = np.random.default_rng(seed), x

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def shape(self, rank=0, shortest=0):
        rank = self.between(rank, 3)
        lengths = [max(self.pick(0, 1, 1, 2, 2, 3, 3, 3, 4), shortest) for _ in range(rank)]
        if rank == 1 and self.pick(True, False):
            lengths[0] = self.pick(32, 33, 36)  # either side of the limit for unrolling
        return tuple(lengths)

    def axes(self, rank):
        return tuple(self.rng.permutation(rank)[: self.between(0, rank)].tolist())

    def array(self, shape, dtypes=NUMBERS, edges=False, shared=None):
        """An operand that differs between seeds, or that all of them share."""
        dtype = self.pick(*dtypes)
        places = self.rng.integers(len(self.source), size=shape)
        if self.pick(True, False) if shared is None else shared:
            numbers = jnp.asarray(places % 9 - 4, I32)
        else:
            numbers = self.source[places]
        if dtype is bool:
            return numbers > 0
        if edges and dtype in FLOATS:
            return jnp.asarray(EDGES, dtype)[numbers % len(EDGES)]
        return (numbers if jnp.issubdtype(dtype, jnp.integer) else numbers / 4).astype(dtype)

    def own(self, shape, dtypes=NUMBERS, edges=False):
        return self.array(shape, dtypes, edges, shared=False)

    def arrays(self, shapes, dtypes=NUMBERS, edges=False):
        """Operands of one dtype, of which at least one differs between seeds."""
        dtypes, own = [self.pick(*dtypes)], self.between(0, len(shapes) - 1)
        return [
            self.array(shape, dtypes, edges, False if i == own else None)
            for i, shape in enumerate(shapes)
        ]

    def starts(self, rank):
        """Indices from before the first element to beyond the last."""
        dtypes, shared = [self.pick(I32, I32, np.int8, np.uint32)], self.pick(True, True, None)
        return [self.array((), dtypes, shared=shared) for _ in range(rank)]

    def absorb(self, result):
        """Let later operands depend on an exact result."""
        if result.size and jnp.issubdtype(result.dtype, jnp.integer):
            self.source = (self.source + result.ravel()[0].astype(I32) % 9 + 4) % 9 - 4


def elementwise(fn, count, dtypes):
    def build(p):
        shape = p.shape()
        thin = tuple(p.pick(1, length) for length in shape)
        shapes = [shape, *(p.pick(shape, (), thin) for _ in range(count - 1))]
        return fn(*p.arrays(shapes[:: p.pick(1, -1)], dtypes, edges=True))

    return build


def reduction(fn, dtypes):
    def build(p):
        shape = p.shape()
        return fn(p.own(shape, dtypes, edges=p.pick(True, False)), p.axes(len(shape)))

    return build


def along_an_axis(fn, dtypes=REALS):
    def build(p):
        shape = p.shape(rank=1, shortest=1)
        return fn(p, p.own(shape, dtypes, edges=True), p.between(0, len(shape) - 1))

    return build


def cumulative(fn):
    return along_an_axis(lambda p, x, axis: fn(x, axis, p.pick(True, False)), [F32, I32])


def joined(p, fn, extra_axes):
    shape = p.shape(rank=1)
    return fn(p.arrays([shape] * p.between(2, 3)), p.between(0, len(shape) - 1 + extra_axes))


def broadcast(p):
    shape = (*p.shape(), 2)
    axes = sorted(p.axes(len(shape)))
    return lax.broadcast_in_dim(p.own([p.pick(1, shape[axis]) for axis in axes]), shape, axes)


def clamp(p):
    shape = p.shape()
    return lax.clamp(*p.arrays([p.pick((), shape), shape, p.pick((), shape)], REALS))


def dot(p):
    shared, summed = p.shape()[:1], p.pick(p.shape(1)[:1], p.shape(1)[:1], p.shape()[:2])
    shapes, contracted, common = [], [], []
    for _ in range(2):
        shape = np.array([*shared, *summed, *p.shape()[:2]], int)
        order = p.rng.permutation(len(shape))
        places = np.argsort(order).tolist()
        shapes.append(tuple(shape[order].tolist()))
        common.append(places[: len(shared)])
        contracted.append(places[len(shared) :][: len(summed)])
    left, right = p.arrays(shapes, [F32, F32, F32, I32, np.float16])
    precision = p.pick(None, "highest", *["F32_F32_F32"] * (left.dtype == F32))
    return lax.dot_general(left, right, (contracted, common), precision, F32)


def dynamic_slice(p):
    shape = p.shape(rank=1, shortest=1)
    sizes = p.pick((1, *shape[1:]), [p.between(0, length) for length in shape])
    wraps = p.pick(True, False, False)
    return lax.dynamic_slice(
        p.own(shape), p.starts(len(shape)), sizes, allow_negative_indices=wraps
    )


def dynamic_update_slice(p):
    shape = p.shape(rank=1, shortest=1)
    operands = p.arrays([shape, [p.between(1, length) for length in shape]])
    wraps = p.pick(True, False, False)
    return lax.dynamic_update_slice(*operands, p.starts(len(shape)), allow_negative_indices=wraps)


def pad(p):
    shape = p.shape(shortest=2)
    widths = [(p.between(-1, 2), p.between(-1, 2), p.between(0, 2)) for _ in shape]
    return lax.pad(*p.arrays([shape, ()]), widths)


def reshape(p):
    shape = p.shape()
    order = p.pick(None, None, p.rng.permutation(len(shape)).tolist())
    return lax.reshape(p.own(shape), p.pick((1, *shape[::-1]), (math.prod(shape), 1)), order)


def select(p):
    shape, count = p.shape(), p.between(2, 3)
    index = p.array(p.pick((), shape), [I32]) % count
    return lax.select_n(index > 0 if count == 2 else index, *p.arrays([shape] * count))


def static_slice(p):
    shape = p.shape()
    starts = [p.between(0, length) for length in shape]
    limits = [p.pick(n, p.between(start, n)) for start, n in zip(starts, shape, strict=True)]
    return lax.slice(p.own(shape), starts, limits, p.pick(None, [p.between(1, 3) for _ in shape]))


def split(p, x, axis):
    first = p.between(0, x.shape[axis])
    return lax.split(x, (first, x.shape[axis] - first), axis)


def transpose(p):
    shape = p.shape(rank=2)
    return lax.transpose(p.own(shape), p.rng.permutation(len(shape)).tolist())


def each(names, build):
    def find(name):
        return getattr(lax, name, None) or getattr(lax, f"bitwise_{name}")

    return {name: build(find(name)) for name in names.split()}


ONE_FLOAT = """acos asin atan cbrt ceil cos cosh erf erf_inv erfc exp exp2 expm1 floor is_finite log
    log1p logistic rsqrt sin sinh sqrt square tan tanh"""
SHIFTS = "shift_left shift_right_arithmetic shift_right_logical"
OPERATIONS = {
    **each(ONE_FLOAT, lambda fn: elementwise(fn, 1, [F32])),
    **each("abs neg sign", lambda fn: elementwise(fn, 1, [F32, I32])),
    **each("imag real", lambda fn: elementwise(fn, 1, [np.complex64])),
    **each("add eq mul ne sub", lambda fn: elementwise(fn, 2, NUMBERS)),
    **each("div ge gt le lt max min rem", lambda fn: elementwise(fn, 2, [F32, I32])),
    **each("atan2 complex nextafter pow", lambda fn: elementwise(fn, 2, [F32])),
    **each("and or xor", lambda fn: elementwise(fn, 2, [bool, *INTEGERS])),
    **each(SHIFTS, lambda fn: elementwise(fn, 2, INTEGERS)),
    **each("reduce_and reduce_or", lambda fn: reduction(fn, [bool, I32])),
    **each("reduce_max reduce_min", lambda fn: reduction(fn, [bool, *REALS])),
    **each("cummax cummin cumprod cumsum", cumulative),
    **each("argmax argmin", lambda fn: along_an_axis(lambda p, x, axis: fn(x, axis, I32))),
    "bitcast_convert_type": lambda p: lax.bitcast_convert_type(
        p.own(p.shape(), [F32]), p.pick(I32, np.uint32, np.uint8)
    ),
    "broadcast_in_dim": broadcast,
    "clamp": clamp,
    "concatenate": lambda p: joined(p, lax.concatenate, 0),
    "convert_element_type": lambda p: p.own(p.shape(), [I32]).astype(p.pick(bool, *NUMBERS)),
    "copy": elementwise(jnp.copy, 1, NUMBERS),
    "dot_general": dot,
    "dynamic_slice": dynamic_slice,
    "dynamic_update_slice": dynamic_update_slice,
    "integer_pow": lambda p: lax.integer_pow(p.own(p.shape(), [F32], True), p.between(-2, 3)),
    "not": elementwise(lax.bitwise_not, 1, [bool, *INTEGERS]),
    "pad": pad,
    "reduce_prod": reduction(lax.reduce_prod, [F32, I32, np.complex64]),
    "reduce_sum": reduction(lax.reduce_sum, NUMBERS),
    "reshape": reshape,
    "rev": along_an_axis(lambda p, x, axis: lax.rev(x, p.axes(x.ndim) or (axis,))),
    "round": lambda p: lax.round(p.own(p.shape(), [F32], True), p.pick(*lax.RoundingMethod)),
    "select_n": select,
    "slice": static_slice,
    "split": along_an_axis(split),
    "squeeze": lambda p: lax.squeeze(p.own((1, *p.shape(), 1)), p.pick([0], [-1], [0, -1])),
    "stack": lambda p: joined(p, lambda xs, axis: jnp.stack(xs, p.pick(axis, -1)), 1),
    "stop_gradient": elementwise(lax.stop_gradient, 1, FLOATS),
    "transpose": transpose,
    "unstack": along_an_axis(lambda p, x, axis: jnp.unstack(x[:3], axis=p.pick(axis, -1))),
}
# The operations whose rules do more than pass their parameters on get more draws.
INTRICATE = """broadcast_in_dim dot_general dynamic_slice dynamic_update_slice pad reduce_max
    reduce_prod reduce_sum reshape select_n slice""".split()  # noqa: SIM905


def within_control_flow(p, build):
    """Run `build` plainly, or in a call, a branch or a loop that may depend on the seed."""
    seed, count = p.between(0, 2**30), p.array((), [I32]) % 3

    def body(source):
        return build(Program(seed, source))

    def loop(source):
        def step(i, carry):
            return body(source[::-1] // (i + 1))

        return lax.fori_loop(0, count, step, body(source))

    def branch(source):
        return lax.switch(count, [body, lambda x: body(-x), lambda x: body(0 * x)], source)

    return p.pick(*[body] * 9, jax.jit(body), branch, loop)(p.source)


def random_program(seed, names):
    def program(x):
        p, results = Program(seed, x), []
        for name in names:
            results.append((name, jax.tree.leaves(within_control_flow(p, OPERATIONS[name]))))
            p.absorb(results[-1][1][0])
        return {f"{i} {name}": arrays for i, (name, arrays) in enumerate(results)}

    return program


def compiled(fn, *arguments):
    options = {"xla_backend_optimization_level": 0}
    return jax.jit(fn).lower(*arguments).compile(options)(*arguments)


def check(seed, names):
    program = random_program(seed, names)
    x = np.random.default_rng(seed).integers(-4, 5, (SEEDS, 16), I32)
    ours = compiled(jax.vmap(lambda x: lanes.seeds_last(lambda: program(x))), x)
    for name, expected in compiled(jax.vmap(program), x).items():
        for got, wanted in zip(ours[name], expected, strict=True):
            np.testing.assert_allclose(got, wanted, 1e-5, 1e-30, err_msg=name, strict=True)


def test_every_rule_has_an_operation_here():
    assert set(OPERATIONS) == set(RULES)


@pytest.mark.parametrize("seed", range(6))
def test_random_programs_agree_with_vmap(seed, caplog):
    names = [*sorted(OPERATIONS)[seed::6], *INTRICATE]
    with caplog.at_level("INFO", lanes.__name__):
        check(seed, np.random.default_rng(seed).permutation(names).tolist())
    assert not caplog.records, "the batcher gave up, so the comparison showed nothing"
