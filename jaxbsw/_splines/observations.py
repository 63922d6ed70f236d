"""Read the points of a fit, and tell which count. A fault raises an error, or if it is traced marks its series."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, Flag, Scalar, digits, is_traced, namespace, stop_gradient
from .._inputs.batch import Batch
from .._inputs.numbers import as_reals
from .._inputs.periods import as_circle, within_few_periods
from .._inputs.positions import Digits, Origin, as_grid
from .space import Space

# A point within so many roundings of an end knot lies on it, and a weight within so many of zero is none.
_ROUNDINGS = 2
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


def read_smoothing(smoothing: Any) -> Scalar:
    amount = as_reals(smoothing, "smoothing")
    if amount.shape or not (is_traced(amount) or 0 <= amount < np.inf):
        raise ValueError(
            f"smoothing must be one finite number that is not negative, not {smoothing!r}. For one for each series, "
            "use jax.vmap."
        )
    return amount


def read_points(positions: Digits, weights: Any, batch: Batch) -> Points:
    if batch.moved(positions[..., 0], "x").ndim > 1:
        positions = namespace(positions).moveaxis(positions, batch.axis, -2)
    given = np.ones(batch.size) if weights is None else as_reals(weights, "weights")
    return Points(positions, batch.moved(given, "weights"))


def counted(knots: Knots, points: Points, present: Bool[Array, "#series points"]) -> Counted:
    """`present` says where there is a value."""
    xp, grid, given = namespace(knots, points, present), knots.grid, points.weights
    if knots.period is None:
        x = knots.origin.offsets(points.x)
        low, high = xp.minimum(grid[0], grid[-1]), xp.maximum(grid[0], grid[-1])
        sizes = xp.stack([xp.abs(grid + knots.origin.value).max(), xp.abs(grid).max()])
        slack = _ROUNDINGS * (knots.rounding * sizes).max()
        inside = (x >= low - slack) & (x <= high + slack)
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
