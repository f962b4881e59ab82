"""What a method declares about itself."""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """Facts about a method, for listings, the drivers and the conformance checks.

    Attributes:
        randomized: Different keys give different runs.
        local: It refines a point. A method that only samples a box makes slow progress.
        global_search: It looks beyond the basin of `x0`.
        needs_box: It searches a finite box, and takes `Task.box` where the bounds are open. Only
            such a method may ignore `x0`.
        handles_noise: It goes on improving when differences fall below the noise.
        constrained: It keeps its answer in a set of its own, which its probes may leave. The
            lowest point seen is then no substitute for its answer.
    """

    randomized: bool = True
    local: bool = True
    global_search: bool = False
    needs_box: bool = False
    handles_noise: bool = False
    constrained: bool = False
