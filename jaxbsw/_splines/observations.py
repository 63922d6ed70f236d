"""Read the points of a fit, and tell which count. A fault raises an error, or if it is traced marks its series."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, Flag, digits, is_traced, namespace, stop_gradient
from .._inputs.batch import Batch
from .._inputs.numbers import as_reals
from .._inputs.periods import as_circle, within_few_periods
from .._inputs.positions import Digits, Origin, as_grid
from .space import Space

# A point within so many roundings of an end knot lies on it, and a weight within so many of zero is none.
_ROUNDINGS = 2
# But far from 0, a rounding may be longer than an interval. At most this share of the last one is allowed for it.
_SHARE = 0.05
_EPS32 = float(np.finfo(np.float32).eps)


class Knots(NamedTuple):
    """As offsets from their origin. `rounding` is the precision of the positions as given, and that of the offsets."""

    grid: Float[Array, " knots"]
    origin: Origin
    period: Float[Array, ""] | None
    rounding: Float[Array, " 2"]

    def space(self, order: int) -> Space:
        return Space.on(self.grid, self.period, order)


class Points(NamedTuple):
    """`x` is in digits. It and the `weights` each have the axes of the batch, or are shared by all series."""

    x: Float[Array, "... points 3"]
    weights: Float[Array, "... points"]

    @property
    def batch(self) -> tuple[int, ...]:
        return max(self.x.shape[:-2], self.weights.shape[:-1], key=len)

    def as_rows(self) -> "Points":
        """With one axis for the batch, whose length is 1 for what is shared."""
        *of_x, count, parts = self.x.shape
        rows = math.prod(self.weights.shape[:-1])
        return Points(self.x.reshape(math.prod(of_x), count, parts), self.weights.reshape(rows, count))


class Series(NamedTuple):
    """Rows from a batch of this `shape`, beginning with its `first`."""

    shape: tuple[int, ...]
    first: int

    def named(self, row: Any) -> str:
        place = tuple(map(int, np.unravel_index(self.first + row, self.shape)))
        return f" in series {place if len(place) > 1 else place[0]}" if place else ""


class Counted(NamedTuple):
    """Points that do not count have the weight 0. The flags are those of each point that spoils its series."""

    x: Float[Array, "#series points"]
    weights: Float[Array, "series points"]
    outside: Bool[Array, "series points"]
    bad_weight: Bool[Array, "series points"]

    @property
    def is_valid(self) -> Flag:
        return ~(self.outside | self.bad_weight).any(-1)


def read_knots(knots: Any, period: Any, x: Any = None) -> Knots:
    if period is None:
        points = as_grid(knots, "knots", 2, either_way=True, centre=True)
    else:
        points = as_circle(knots, "knots", 2, period, either_way=True, centre=True)
    single = any(str(getattr(part, "dtype", None)) == "float32" for part in (knots, x))
    rounding = _EPS32 if single else np.finfo(np.float64).eps, np.finfo(points.grid.dtype).eps
    return Knots(points.grid, points.origin, points.period, np.array(rounding, np.float32))


def read_smoothing(smoothing: Any, series: tuple[int, ...] | None) -> Float[Array, "*series"]:
    """One number, or one for each of the `series`. Without those, it may have any shape."""
    if isinstance(smoothing, str):
        raise ValueError(f'smoothing must be a number, an array of them or "auto", not {smoothing!r}.')
    amount = as_reals(smoothing, "smoothing")
    if not is_traced(amount) and not ((amount >= 0) & (amount < np.inf)).all():
        raise ValueError(f"smoothing must be finite and not negative, but is {smoothing!r}.")
    if not amount.shape or series is None:
        return amount
    if not _stretches_to(amount.shape, series):
        raise ValueError(
            f"smoothing must be one number, or one for each series, but has shape {amount.shape} where the series have "
            f"{series}. An axis of length 1 stands for all series along it."
        )
    return namespace(amount).broadcast_to(amount, series)


def read_points(positions: Digits, weights: Any, batch: Batch) -> Points:
    if batch.size == 1 and positions.ndim > 2 and math.prod(positions.shape[:-1]) != 1:
        warnings.warn(
            f"x has shape {positions.shape[:-1]}, so along axis {batch.axis} each series has one point. If it is a "
            "column that holds one series, drop the other axis with .ravel(), and that of y too.",
            RuntimeWarning,
            stacklevel=3,
        )
    positions = _stretched(positions, batch, own=(3,))
    if batch.moved(positions[..., 0], "x").ndim > 1:
        positions = namespace(positions).moveaxis(positions, batch.axis, -2)
    given = np.ones(batch.size) if weights is None else _stretched(as_reals(weights, "weights"), batch)
    return Points(positions, batch.moved(given, "weights"))


def _stretches_to(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    """Unlike in NumPy no axis may be missing, since it would be a guess which one."""
    return len(shape) == len(target) and all(size in (1, wanted) for size, wanted in zip(shape, target, strict=True))


def _stretched(array: Array, batch: Batch, own: tuple[int, ...] = ()) -> Array:
    """An axis of length 1 stands for all series along it. The `own` axes come last, and stay."""
    shape = array.shape[: array.ndim - len(own)]
    if shape == batch.shape or not _stretches_to(shape, batch.shape) or shape[batch.axis] != batch.size:
        return array
    return namespace(array).broadcast_to(array, batch.shape + own)


def counted(knots: Knots, points: Points, present: Bool[Array, "#series points"]) -> Counted:
    """`present` says where there is a value."""
    xp, grid, given = namespace(knots, points, present), knots.grid, points.weights
    if knots.period is None:
        x = knots.origin.offsets(points.x)
        low, high = xp.minimum(grid[0], grid[-1]), xp.maximum(grid[0], grid[-1])
        below, above = _slack(knots)
        inside = (x >= low - below) & (x <= high + above)
        x = xp.where(x < low, low, xp.where(x > high, high, x))
    else:
        inside = xp.isfinite(points.x).all(-1)
        finite = xp.where(inside[..., None], points.x, 0)
        x = within_few_periods(finite, knots.origin, digits.for_float32(knots.period))
    wanted = present & ~xp.isnan(points.x).any(-1) & ~xp.isnan(given)
    weights = xp.where(wanted & (given > 0) & (given < np.inf), given, 0)
    largest = stop_gradient(weights).max(-1, keepdims=True, initial=0)
    bad_weight = wanted & ((given < -_ROUNDINGS * _EPS32 * largest) | (given == np.inf))
    return Counted(xp.where(inside, x, grid[0]), xp.where(inside, weights, 0), (weights > 0) & ~inside, bad_weight)


def _slack(knots: Knots) -> Float[Array, " 2"]:
    """How far rounding may have put a point beyond the lowest knot, and beyond the highest."""
    xp, grid = namespace(knots), knots.grid
    sizes = xp.stack([xp.abs(grid + knots.origin.value).max(), xp.abs(grid).max()])
    ends = abs(xp.stack([grid[1] - grid[0], grid[-1] - grid[-2]]))
    ends = xp.where(grid[0] < grid[-1], ends, ends[::-1])
    # An end interval may be shorter than a rounding of the knots' span, and no shift of x would help with that.
    allowed = xp.maximum(_SHARE * ends, _ROUNDINGS * knots.rounding.max() * abs(grid[-1] - grid[0]))
    return xp.minimum(_ROUNDINGS * (knots.rounding * sizes).max(), allowed)


def check(found: Counted, knots: Knots, points: Points, series: Series) -> None:
    """For rows of concrete points."""
    if found.bad_weight.any():
        row, i = np.argwhere(found.bad_weight)[0]
        raise ValueError(
            f"weights must be finite and not negative, and that of point {i}{series.named(row)} is not. A weight of 0 "
            "leaves a point out."
        )
    if found.outside.any():
        row, i = np.argwhere(found.outside)[0]
        x = knots.origin.offsets(points.x[row % len(points.x), i])
        place, first, last = knots.origin.restore(np.r_[x, knots.grid[0], knots.grid[-1]])
        raise ValueError(
            f"Point {i}{series.named(row)} lies at x = {place}, outside the knots, which run from {first} to {last}. "
            "Extend the knots, or leave the point out with NaN or a weight of 0."
        )
