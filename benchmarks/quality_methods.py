"""randjax's methods in the quality benchmark: a plain call of `minimize`, with its defaults."""

import jax
import numpy as np
from quality_cases import LOWER, UPPER, Case
from quality_results import Row, make_row

import randjax


def run_method(name: str, case: Case) -> Row:
    """Run a registered method. Only its own answer is scored, and confirming it costs budget."""
    result = randjax.minimize(
        randjax.BlackBox(case, batched=True),
        case.start,
        key=jax.random.key(case.seed % 2**31),
        budget=case.budget,
        method=name,
        bounds=(LOWER, UPPER),
    )
    return make_row(name, case, np.asarray(result.x))
