"""Run a fit or a Gram matrix over a batch: in chunks on NumPy, with errors, or compiled, with NaN for a bad series."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._engine import (
    POINTS_AT_ONCE,
    Array,
    Flag,
    compiled,
    in_float64,
    is_traced,
    namespace,
    nan_unless,
    precise,
    shard_by_shard,
)
from .doubts import overruled, overshooting, warn_of_default
from .observations import Counted, Knots, Points, Series, check, counted
from .regression import Fitted, Observed, Parts, PerSeries, Rows, fitted, integrals, sums
from .smoothing import fitted_with_own_smoothing
from .space import Space

# The real and perhaps the imaginary part are the last axis.
Values = Float[Array, "*batch points parts"]
Coefficients = Float[Array, "*batch parts size"]
Named = dict[str, Any]


def fit_batch(
    knots: Knots, smoothing: PerSeries | None, points: Points, y: Values, order: int, dtype: np.dtype, warn: bool
) -> Coefficients:
    """Without a `smoothing`, each series chooses its own. `warn` asks a concrete call to say where it fails."""
    if is_traced(knots, smoothing, points, y):
        shared, batched = _by_batch(knots, smoothing, points)
        return _traced_fit(*precise((shared, batched | {"y": y}), dtype), axes=y.ndim - 2, order=order, dtype=dtype)
    shape, points, rows = y.shape[:-2], points.as_rows(), _rows(y, 2)
    found, step = np.empty((len(rows), y.shape[-1], knots.space(order).size)), POINTS_AT_ONCE // (y.shape[-2] + 1) + 1
    doubts = np.zeros((2, len(rows)), bool)
    for first in range(0, len(rows), step):
        chunk = slice(first, first + step)
        own = Points(*(part[chunk] if len(part) > 1 else part for part in points))
        amount = smoothing.ravel()[chunk] if smoothing is not None and smoothing.ndim else smoothing
        with np.errstate(invalid="ignore", over="ignore"):
            found[chunk], doubts[:, chunk] = _concrete_fit(
                knots, amount, own, rows[chunk].astype(float), order, Series(shape, first), warn
            )
    if doubts.any():
        warn_of_default(doubts[0], doubts[1], Series(shape, 0))
    return found.reshape(*shape, *found.shape[1:])


def _rows(array: Array, own: int) -> Array:
    """With one axis for the batch, before its `own`."""
    return array.reshape(math.prod(array.shape[:-own]), *array.shape[-own:])


def _counted_values(knots: Knots, points: Points, y: Values) -> tuple[Counted, Parts, Flag]:
    """For rows: the points that count, the values with zeros for the others, and which series are finite."""
    xp = namespace(knots, points, y)
    found = counted(knots, points, ~xp.isnan(y).any(-1))
    values = xp.where(found.weights > 0, xp.moveaxis(y, -1, 0), 0)
    finite = xp.isfinite(values).all((0, 2))
    return found, xp.where(finite[:, None], values, 0), finite


def _fitted(space: Space, observed: Observed, x: Rows, y: Parts, smoothing: PerSeries | None) -> Fitted:
    if smoothing is None:
        return fitted_with_own_smoothing(space, observed, x, y)
    return fitted(space, observed, y, smoothing)


def _concrete_fit(
    knots: Knots, smoothing: PerSeries | None, points: Points, y: Values, order: int, series: Series, warn: bool
) -> tuple[Any, Any]:
    """For rows: the coefficients, and the two doubts about each. Faults are errors that name their series."""
    space, (found, values, finite) = knots.space(order), _counted_values(knots, points, y)
    check(found, knots, points, series)
    if not np.all(finite):
        raise ValueError(f"y has infinite values{series.named(np.argmin(finite))}. Set them to NaN to leave them out.")
    # All series are solved as one system, where an overflow in one would reach the rest. Powers of 2 round nothing.
    exponent = np.frexp(np.abs(values).max((0, 2), initial=0))[1][:, None]
    observed, values = Observed.at(space, found.x, found.weights), np.ldexp(values, -exponent)
    coeffs, determined = _fitted(space, observed, found.x, values, smoothing)
    if not determined.all():
        row = np.argmin(determined)
        amount = None if smoothing is None else np.broadcast_to(smoothing, determined.shape)[row]
        raise ValueError(_undetermined(amount, observed.counting[row].item(), series.named(row), space.size))
    doubts: Any = False
    if warn and smoothing is not None:
        doubts = overruled(space, observed, float(smoothing)), overshooting(space, observed, values, coeffs)
    return np.ldexp(coeffs, exponent[..., None]), doubts


def _undetermined(smoothing: float | None, count: float, where: str, size: int) -> str:
    if smoothing is None:
        setting, remedy = '"auto"', "Take fewer knots, or a lower order."
    elif smoothing < 1:
        setting = f"{smoothing:g}"
        remedy = "There are too few points, or too few under some B-splines. Raise smoothing, or take fewer knots."
    else:
        setting, remedy = f"{smoothing:g}", "Lower smoothing."
    return (
        f"With smoothing={setting}, the {count:g} points that count{where} do not determine the {size} coefficients. "
        f"{remedy}"
    )


def _by_batch(knots: Knots, smoothing: PerSeries | None, points: Points) -> tuple[Named, Named]:
    """The arguments that all series share, and those that have the axes of the batch."""
    shared: Named = {"knots": knots}
    batched: Named = {}
    (shared if smoothing is None or not smoothing.ndim else batched)["smoothing"] = smoothing
    (shared if points.x.ndim == 2 else batched)["x"] = points.x
    (shared if points.weights.ndim == 1 else batched)["weights"] = points.weights
    return shared, batched


def _series_by_series(one: Callable[[Named], Any], shared: Named, batched: Named, axes: int, dtype: np.dtype) -> Any:
    """`one` takes all the arguments of a series, in float64. The first `axes` axes are the batch, however sharded."""

    def widened(shared: Named, own: Named) -> Any:
        return in_float64(one, (shared | own,), dtype)

    def each(shared: Named, batched: Named) -> Any:
        shape = jax.tree.leaves(batched)[0].shape[:axes]
        rows = jax.tree.map(lambda leaf: leaf.reshape(math.prod(shape), *leaf.shape[axes:]), batched)
        found = jax.vmap(widened, (None, 0))(shared, rows)
        return found.reshape(*shape, *found.shape[1:])

    return shard_by_shard(each, shared, batched, axes) if batched else widened(shared, batched)


def _fit_of_each(shared: Named, batched: Named, axes: int, order: int, dtype: np.dtype) -> Any:
    def one(given: Named) -> Any:
        knots, smoothing, points = given["knots"], given["smoothing"], Points(given["x"], given["weights"]).as_rows()
        space, (found, values, finite) = knots.space(order), _counted_values(knots, points, given["y"][None])
        coeffs, determined = _fitted(space, Observed.at(space, found.x, found.weights), found.x, values, smoothing)
        valid = found.is_valid & finite & determined & space.is_valid & (smoothing is None or smoothing >= 0)
        return nan_unless(coeffs[0], valid[0])

    return _series_by_series(one, shared, batched, axes, dtype)


_traced_fit = compiled(_fit_of_each, ["axes", "order", "dtype"])


def gram_batch(knots: Knots, smoothing: PerSeries | None, points: Points | None, order: int, derivative: int) -> Any:
    """Without `points`, the integrals."""
    arrays = knots, smoothing, points
    if not is_traced(arrays):
        with np.errstate(invalid="ignore"):
            return _gram(*arrays, order=order, derivative=derivative)
    dtype = np.result_type(*filter(is_traced, jax.tree.leaves(arrays)))
    parts = ({"knots": knots, "smoothing": None}, {}) if points is None else _by_batch(knots, smoothing, points)
    axes = 0 if points is None else len(points.batch)
    return _traced_gram(*precise(parts, dtype), axes=axes, order=order, derivative=derivative, dtype=dtype)


def _gram(knots: Knots, smoothing: PerSeries | None, points: Points | None, order: int, derivative: int) -> Any:
    space = knots.space(order)
    if points is None:
        return nan_unless(integrals(space, derivative), space.is_valid)
    shape, rows = points.batch, points.as_rows()
    found = counted(knots, rows, np.ones((math.prod(shape), 1), bool))
    if not is_traced(found, smoothing):
        check(found, knots, rows, Series(shape, 0))
    upper = sums(space, Observed.at(space, found.x, found.weights, derivative), smoothing)
    valid = found.is_valid & space.is_valid & (smoothing is None or smoothing.ravel() >= 0)
    return nan_unless(upper, namespace(valid).reshape(valid, (-1, 1, 1))).reshape(*shape, *upper.shape[1:])


def _gram_of_each(shared: Named, batched: Named, axes: int, order: int, derivative: int, dtype: np.dtype) -> Any:
    def one(given: Named) -> Any:
        points = Points(given["x"], given["weights"]) if "x" in given else None
        return _gram(given["knots"], given["smoothing"], points, order, derivative)

    return _series_by_series(one, shared, batched, axes, dtype)


_traced_gram = compiled(_gram_of_each, ["axes", "order", "derivative", "dtype"])
