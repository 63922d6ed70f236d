"""Denoise rows of series: share designs where the grids agree, and work in chunks. `levels` holds known sigmas."""

from typing import Any

import jax
import numpy as np

from .._algebra.backend import Array, cast, compiled, namespace, to_host, window
from .estimators import Method, level_count
from .smoother import Smoothed, Smoother

# With this many different grids in a batch, compiling once is quicker than designing each with NumPy.
_MANY_GRIDS = 512
# The points that are worked on at a time. It bounds the memory, and keeps the work in the cache.
_POINTS_AT_ONCE = 2**14
_PER_SERIES = "values", "sigma", "thresholds", "blend", "fitted"


def _broadcast(points: Array, weights: Array, values: Array) -> tuple[Array, Array, Array]:
    xp = namespace(points, weights, values)
    return xp.broadcast_to(points, values.shape), xp.broadcast_to(weights, values.shape), values


def on_host(points: Array, weights: Array, values: Array, levels: Array | None, method: Method) -> Smoothed:
    """Design once for each distinct grid."""
    if len(points) == len(weights) == 1:
        return in_chunks(Smoother.of(points[0], weights[0], method), values, levels)
    points, weights, values = _broadcast(points, weights, values)
    groups: dict[bytes, list[int]] = {}
    for i in range(len(values)):
        groups.setdefault(points[i].tobytes() + weights[i].tobytes(), []).append(i)
    if len(groups) == 1:
        return on_host(points[:1], weights[:1], values, levels, method)
    if len(groups) >= _MANY_GRIDS and method.rule != "lasso":
        with jax.enable_x64(True):
            return to_host(_each_grid(points, weights, values, levels, method=method))
    parts = []
    for rows in groups.values():
        found = on_host(
            points[rows[:1]], weights[rows[:1]], values[rows], None if levels is None else levels[rows], method
        )
        parts.append(_padded(found, values.shape[1]))
    order = np.argsort(np.concatenate(list(groups.values())))
    return Smoothed(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


def _padded(found: Smoothed, size: int) -> Smoothed:
    """In the shapes that `_each_grid` gives."""
    series = len(found.values)
    return found._replace(
        thresholds=window(found.thresholds, 0, level_count(size)),
        fitted=window(found.fitted, 0, size),
        sites=np.tile(found.sites[np.minimum(np.arange(size), found.last)], (series, 1)),
        last=np.full(series, found.last),
    )


def in_chunks(smoother: Smoother, values: Array, levels: Array | None) -> Smoothed:
    step = max(_POINTS_AT_ONCE // values.shape[1], 1)
    chunks = [slice(first, first + step) for first in range(0, len(values), step)]
    parts = [smoother(values[rows], None if levels is None else levels[rows]) for rows in chunks]
    return parts[0]._replace(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in _PER_SERIES})


def traced(points: Array, weights: Array, values: Array, levels: Array | None, method: Method) -> Smoothed:
    """Whether traced series miss the same points is unknown, so each gets a design of its own."""
    found = _each_grid(*_broadcast(points, weights, values), levels, method=method)
    return found._replace(sites=found.sites[0], last=found.last[0]) if len(values) == 1 else found


def _in_dtype(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf, tree)


def _map_over_grids(points: Array, weights: Array, values: Array, levels: Array | None, method: Method) -> Smoothed:
    def one(series: tuple[Array, Array, Array, Array | None]) -> Smoothed:
        x, given, y, level = series
        smoother = Smoother.of(x, jax.numpy.where(jax.numpy.isnan(y), 0, given).astype(x.dtype), method)
        found = apply_traced(smoother, y[None], None if level is None else level[None])
        return found._replace(**{name: getattr(found, name)[0] for name in _PER_SERIES})

    series = points, weights, values, levels
    count, step = len(values), max(_POINTS_AT_ONCE // values.shape[1], 1)
    if count <= step:
        return jax.vmap(one)(series)
    # Whole chunks only: a shorter last one would be compiled separately.
    rows = np.minimum(np.arange(-(-count // step) * step), count - 1)
    found = jax.lax.map(one, jax.tree.map(lambda array: array[rows], series), batch_size=step)
    return jax.tree.map(lambda array: array[:count], found)


_each_grid = compiled(_map_over_grids, ["method"])
design_traced = compiled(lambda x, weights, method: Smoother.of(x, cast(weights, x.dtype), method), ["method"])
apply_traced = compiled(lambda smoother, y, levels: _in_dtype(smoother, y.dtype)(y, _in_dtype(levels, y.dtype)))
