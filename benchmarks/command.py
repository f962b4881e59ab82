"""A small `randjax compare`, from the start of its process to its table and its plot."""

import tempfile
from collections.abc import Iterator

from copies import Copy, ratio

HEADER = ["Cache", "The process, s", "The release, s", "Time ÷ release"]
COMMAND = """
    -m randjax compare spsa adaptive_matyas --problems sphere,rosenbrock --dims 2,10 --seeds 256
    --budget 2000 --noise gaussian:0.1 --quiet --out
"""


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    copies = [copy.with_empty_cache() for copy in (ours, release) if copy]
    for cache in ("Empty", "Warm"):
        now, *before = (
            copy.run(*COMMAND.split(), tempfile.mkdtemp(dir=copy.scratch))[1] for copy in copies
        )
        earlier = [f"{before[0]:.1f}", ratio(now, before[0])] if before else ["", ""]
        yield [cache, f"{now:.1f}", *earlier]
