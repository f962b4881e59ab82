"""`auto` with one part taken out."""

from typing import Any

import randjax


def _composed(*, share_streams: bool = True, regression: bool = True, **warm_up: Any) -> Any:
    model = randjax.TrustRegion(max_batch_size=6, restarts=False, share_streams=share_streams)
    evolution = randjax.CMAES(noise=True, restarts=False, regression=regression)
    return randjax.warm_up(randjax.portfolio(model, evolution), **warm_up)


ABLATIONS = {
    "auto/no_model": randjax.warm_up(
        randjax.portfolio(randjax.CMAES(noise=True, restarts=False)), inform=False
    ),
    "auto/no_regression": _composed(regression=False),
    "auto/no_sharing": _composed(share_streams=False),
    "auto/no_scale_search": _composed(share=0.0),
}
