"""Denoise rows of series: share designs where the grids agree, and work in chunks. `levels` holds known sigmas."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine import (
    POINTS_AT_ONCE,
    Array,
    by_platform,
    cast,
    compiled,
    computing_in_float64,
    cpu_device,
    nan_unless,
    progress,
    shard_by_shard,
    to_host,
    window,
)
from .._series.grids import Levels, Rows, on_one_grid
from .._series.repeats import Repeats, find_repeats, mostly_held
from .pilot.basis import level_count
from .pilot.method import Method
from .pipeline import PER_SERIES, Pipeline, Smoothed

# With this many different grids in a batch, compiling once is quicker than designing each with NumPy.
_MANY_GRIDS = 512
# They then take so many calls.
_CALLS = 8


def on_host(
    points: Rows,
    weights: Rows,
    values: Rows,
    levels: Levels,
    period: Any,
    method: Method,
    repeats: Repeats,
    designed: Pipeline | None = None,
) -> Smoothed:
    """Copies are left out, so a pipeline that is `designed` serves only if there are none."""
    if not repeats.copies.any():
        if designed:
            return in_chunks(designed, values, levels)
        return _grid_by_grid(points, weights, values, levels, period, method)
    found = _grid_by_grid(points, repeats.counted_once(weights), values, levels, period, method)
    return found.with_copies(repeats)


def _grid_by_grid(points: Rows, weights: Rows, values: Rows, levels: Levels, period: Any, method: Method) -> Smoothed:
    """Design once for each distinct grid."""
    if len(points) == len(weights) == 1:
        with progress.part(1.5 / (1.5 + len(values))):  # the design takes about as long as so many series
            pipeline = Pipeline.of(points[0], weights[0], period, method)
        with progress.part(1):
            return in_chunks(pipeline, values, levels)
    points, weights = (np.broadcast_to(part, values.shape) for part in (points, weights))
    groups = on_one_grid(points, weights)
    if len(groups) == 1:
        return _grid_by_grid(points[:1], weights[:1], values, levels, period, method)
    if len(groups) >= _MANY_GRIDS and method.rule != "lasso" and (cpu := cpu_device()):
        with computing_in_float64(cpu):
            return _compiled_in_turn((points, weights, values, levels), period, method)
    parts = []
    for rows in groups:
        own = None if levels is None else levels[rows]
        with progress.part(len(rows) / len(values)):
            found = _grid_by_grid(points[rows[:1]], weights[rows[:1]], values[rows], own, period, method)
        parts.append(_padded(found, values.shape[1], period is not None))
    order = np.argsort(np.concatenate(groups))
    return Smoothed(*(np.concatenate(arrays)[order] for arrays in zip(*parts, strict=True)))


def _compiled_in_turn(batch: tuple[Rows, Rows, Rows, Levels], period: Any, method: Method) -> Smoothed:
    """In calls of one shape, between which progress shows."""
    count = len(batch[2])
    calls = _whole_chunks(count, -(-count // _CALLS))
    parts = []
    for rows in calls:
        with progress.part(1 / len(calls)):
            own = jax.tree.map(operator.itemgetter(rows), batch)
            parts.append(to_host(each_grid(*own, period, method=method)))
    return Smoothed(*(np.concatenate(arrays)[:count] for arrays in zip(*parts, strict=True)))


def _whole_chunks(count: int, step: int) -> np.ndarray:
    """The rows of each, with the last row repeated: a shorter chunk would be compiled separately."""
    return np.minimum(np.arange(-(-count // step) * step), count - 1).reshape(-1, step)


def _padded(found: Smoothed, points: int, periodic: bool) -> Smoothed:
    """In the shapes that `each_grid` gives."""
    series, size = len(found.values), points + periodic
    return found._replace(
        thresholds=window(found.thresholds, 0, level_count(size + points * periodic)),
        pieces=window(found.pieces, 0, size),
        sites=np.tile(found.sites[np.minimum(np.arange(size), found.last)], (series, 1)),
        last=np.full(series, found.last),
    )


def in_chunks(pipeline: Pipeline, values: Rows, levels: Levels) -> Smoothed:
    step = max(POINTS_AT_ONCE // values.shape[1], 1)
    chunks = [slice(first, first + step) for first in range(0, len(values), step)]
    parts = []
    for rows in chunks:
        with progress.part(1 / len(chunks)):
            parts.append(pipeline(values[rows], None if levels is None else levels[rows]))
    return parts[0]._replace(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in PER_SERIES})


def _over_series(function: Any, shared: Any, batched: Any, axes: int) -> Any:
    """`function` of rows, for arrays whose first `axes` axes are the batch, however that is sharded."""

    def flat(shared: Any, batched: Any) -> Any:
        batch = jax.tree.leaves(batched)[0].shape[:axes]
        found = function(shared, jax.tree.map(lambda a: a.reshape(-1, *a.shape[axes:]), batched))
        return jax.tree.map(lambda a: a.reshape(*batch, *a.shape[1:]), found)

    return shard_by_shard(flat, shared, batched, axes)


def _map_over_grids(points: Array, weights: Array, values: Array, levels: Any, period: Any, method: Method) -> Smoothed:
    """Whether traced series miss the same points is unknown, so each gets a design of its own."""

    def rows(period: Any, series: tuple[Array, Array, Array, Levels]) -> Smoothed:
        def one(x: Array, given: Array, y: Array, level: Array | None) -> Smoothed:
            given, length = cast((jnp.where(jnp.isnan(y), 0, given), period), x.dtype)
            repeats = find_repeats(x, y, given, length, level)
            pipeline = Pipeline.of(x, repeats.counted_once(given), length, method)
            found = cast(pipeline, y.dtype)(y[None], None if level is None else level[None].astype(y.dtype))
            found = found._replace(**{name: getattr(found, name)[0] for name in PER_SERIES})
            return found.with_copies(repeats)

        # Traced once, though both platforms below call it.
        together = jax.vmap(compiled(one))
        count, points = series[2].shape
        step = max(POINTS_AT_ONCE // points, 1)
        if jax.export.is_symbolic_dim(count) or count <= step:
            return together(*series)

        def in_turn(*series: Any) -> Smoothed:
            index = _whole_chunks(count, step)
            found = jax.lax.map(lambda chunk: together(*chunk), jax.tree.map(lambda array: array[index], series))
            return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[:count], found)

        return by_platform(*series, cpu=in_turn, accelerator=together)

    broadcast = (part + jnp.zeros_like(values, part.dtype) for part in (points, weights))
    return _over_series(rows, period, (*broadcast, values, levels), values.ndim - 1)


def _apply(pipeline: Pipeline, offsets: Array, values: Array, levels: Any) -> Smoothed:
    """A design cannot leave out points by their values, so a series that is mostly held gets NaN."""

    def rows(design: tuple[Pipeline, Array], series: tuple[Array, Any]) -> tuple[Array, ...]:
        (pipeline, offsets), (y, sigma) = design, series
        held = mostly_held(offsets[None], y, pipeline.weights[None], sigma)
        return jax.vmap(nan_unless)(tuple(pipeline(y, sigma)[: len(PER_SERIES)]), ~held)

    pipeline, levels = cast((pipeline, levels), values.dtype)
    found = _over_series(rows, (pipeline, offsets), (values, levels), values.ndim - 1)
    return Smoothed._make((*found, *pipeline.curve_sites))


def _design(x: Array, weights: Array, period: Any, method: Method) -> Pipeline:
    return Pipeline.of(x, *cast((weights, period), x.dtype), method)


each_grid = compiled(_map_over_grids, ["method"])
apply_traced = compiled(_apply)
design_traced = compiled(_design, ["method"])
