"""The contours of a two-dimensional instance, behind its paths."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from randjax import registry
from randjax.experiments.analysis.scores import Scores
from randjax.experiments.running.trial import seed_keys
from randjax.experiments.storage.manifest import Manifest
from randjax.problems import Problem
from randjax.problems.points import flat_minimizer
from randjax.variables.layout import Layout

_POINTS_PER_SIDE = 160
_POINTS_AT_ONCE = 256
_MARGIN = 0.15
# Levels at these quantiles of the view show both the walls and the floor of a valley.
_LEVEL_SHARES = np.linspace(0, 1, 15) ** 2


def draw(
    ax: Axes,
    scores: Scores,
    manifest: Manifest,
    label: str,
    seed: int,
    visited: Float[np.ndarray, "n 2"],
) -> None:
    """Shade the instance around the `visited` points, and mark its start and optimum."""
    problem, settings = _find(scores, label), manifest["settings"]
    if problem is None or problem.black_box:
        return
    root = jax.random.wrap_key_data(
        jnp.array(settings["key"], jnp.uint32), impl=settings["generator"]
    )
    with jax.enable_x64(settings["precision"] == "float64"):
        instance_key, _, score_key = seed_keys(root, np.array([seed], np.int32))[0]
        instance = problem.instance(instance_key, 2)
        layout, start = Layout.of(instance.x0)
        landmarks = {"start": np.asarray(start)}
        if instance.minimizer is not None:
            landmarks["optimum"] = np.asarray(flat_minimizer(layout, instance.minimizer))
        xs, ys = _view(np.vstack([visited, *landmarks.values()]))
        points = np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2).astype(start.dtype)

        def height(point: Any) -> Any:
            x = layout.unflatten(point)
            return instance.value(x, key=score_key, repeats=settings["repeats"])

        heights = np.asarray(jax.lax.map(height, points, batch_size=_POINTS_AT_ONCE), float)
    _shade(ax, xs, ys, heights.reshape(len(ys), len(xs)))
    looks: dict[str, Any] = {
        "start": {"marker": "o", "markersize": 6, "markerfacecolor": "white"},
        "optimum": {"marker": "+", "markersize": 11, "markeredgewidth": 1.2},
    }
    for name, point in landmarks.items():
        ax.plot(*point, color="black", linestyle="", zorder=4, label=name, **looks[name])
    ax.set(xlim=xs[[0, -1]], ylim=ys[[0, -1]], box_aspect=1)


def _find(scores: Scores, label: str) -> Problem | None:
    if label in scores.known:
        return scores.known[label]
    try:
        found = registry.lookup("problem", scores.registered[label])
    except (ImportError, KeyError, ValueError):  # the user's own, or a plugin that is gone
        return None
    return found if isinstance(found, Problem) else None


def _view(points: Float[np.ndarray, "n 2"]) -> list[Any]:
    low, high = points.min(axis=0).astype(float), points.max(axis=0).astype(float)
    spans = high - low
    # Both sides get the longer span, unless the coordinates are of very different size.
    if spans.min() == 0 or spans.max() < 20 * spans.min():
        spans = np.full(2, spans.max() or 1.0)
    centres, reaches = (low + high) / 2, spans * (0.5 + _MARGIN)
    return [
        np.linspace(c - r, c + r, _POINTS_PER_SIDE) for c, r in zip(centres, reaches, strict=True)
    ]


def _shade(ax: Axes, xs: Any, ys: Any, heights: Any) -> None:
    finite = heights[np.isfinite(heights)]
    levels: Any = np.unique(np.quantile(finite, _LEVEL_SHARES)) if len(finite) else []
    if len(levels) > 1:
        greys = [str(grey) for grey in np.linspace(1, 0.76, len(levels) - 1)]
        masked = np.ma.masked_invalid(heights)
        ax.contourf(xs, ys, masked, levels, colors=greys, zorder=0)
        ax.contour(xs, ys, masked, levels, colors="0.62", linewidths=0.4, linestyles="-", zorder=1)
