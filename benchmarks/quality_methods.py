"""randjax's methods in the quality benchmark: a plain call of `minimize`, with its defaults."""

import functools

import equinox as eqx
import jax
import numpy as np
from quality_cases import LOWER, UPPER, Case
from quality_results import Row, make_row

import randjax


def run_method(name: str, case: Case) -> Row:
    """Run a registered method. Only its own answer is scored, and confirming it costs budget."""
    batched = _asks_in_batches(name, case.dim)
    box = randjax.BlackBox(case if batched else case.one, batched=batched)
    result = randjax.minimize(
        box,
        case.start,
        key=jax.random.key(case.seed % 2**31),
        budget=case.budget,
        method=name,
        bounds=(LOWER, UPPER),
    )
    return make_row(name, case, np.asarray(result.x))


@functools.cache
def _asks_in_batches(name: str, dim: int) -> bool:
    """This decides only the speed: single points are cheaper to evaluate unbatched."""
    method, key = randjax.make(name), jax.random.key(0)
    batch, _ = eqx.filter_eval_shape(lambda: method.ask(key, method.init(key, np.zeros(dim))))
    return len(batch.mask) > 1
