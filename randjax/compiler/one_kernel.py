"""A small program as a single kernel.

XLA's CPU runtime otherwise hands dozens of tiny kernels to its threads, at more than their cost.
"""

import re
from collections.abc import Callable
from typing import Any

from jax.experimental.xla_metadata import set_xla_metadata

# XLA leaves these to libraries or to its runtime, and cannot put them inside a kernel.
_LIBRARY_CALLS = re.compile(r"stablehlo\.(convolution|custom_call|dot|fft|scatter|sort)")


def fits_one_kernel(text: str) -> bool:
    """Whether a lowered program might. The compiler can still reject it."""
    return not _LIBRARY_CALLS.search(text)


def as_one_kernel(jitted: Callable[..., Any]) -> Callable[..., Any]:
    """A jitted function, marked so that XLA emits the call to it as one kernel."""

    def marked(*arguments: Any) -> Any:
        return set_xla_metadata(jitted(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked
