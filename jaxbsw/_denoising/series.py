"""Data as people have it, brought to arrays of shape ``(series, points)``."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._algebra.backend import Array, is_traced, namespace
from .._checks import as_reals, as_times, axis_of


@dataclasses.dataclass(frozen=True)
class Origin:
    """What is taken off x before it meets float32. For dates and durations it counts whole seconds."""

    value: float = 0
    kind: str = "numbers"

    @classmethod
    def of(cls, x: Any) -> "Origin":
        if is_traced(x):
            return cls()
        kind, array = _read(x)
        rough = cls(0, kind)._shift(array)
        rough = rough[np.isfinite(rough)]
        # An offset that costs no digits stays, so that results on different grids share a pytree structure.
        far = rough.size and abs(rough).max() > 4 * np.ptp(rough)
        return cls((float if array.dtype.kind == "f" else math.floor)(rough.min()) if far else 0, kind)

    def remove(self, x: Any) -> Array:
        kind, array = _read(x)
        if kind != self.kind and not is_traced(x):
            raise ValueError(f"The fit was made on {self.kind}, so evaluate it on {self.kind}, not on {kind}.")
        return self._shift(array)

    def _shift(self, array: Array) -> Array:
        if array.dtype.kind in "mM":
            return (array - np.array(self.value, f"{array.dtype.kind}8[s]")) / np.timedelta64(1, "s")
        if array.dtype.kind in "iu" and abs(self.value) > 2**52 and self.value <= np.iinfo(array.dtype).max:
            return (array - array.dtype.type(int(self.value))).view(np.int64).astype(np.float64)
        return array - float(self.value)


def _read(x: Any) -> tuple[str, Array]:
    """Times, 64-bit integers (which float64 would round), or floats."""
    if is_traced(x):
        return "numbers", as_reals(x, "x")
    times = as_times(x)
    if times is not None:
        return "dates" if times.dtype.kind == "M" else "durations", times
    reals = as_reals(x, "x")
    exact = np.asarray(x)
    return "numbers", exact if exact.dtype in (np.int64, np.uint64) and not np.isnan(reals).any() else reals


@dataclasses.dataclass(frozen=True)
class Batch:
    """The shape of y, and the axis along which its series lie."""

    shape: tuple[int, ...]
    axis: int

    @classmethod
    def of(cls, y: Array, axis: Any) -> "Batch":
        batch = cls(y.shape, axis_of(axis, y.ndim))
        if not y.size:
            raise ValueError(f"y is empty: its shape is {y.shape}. Denoising needs at least 3 points.")
        return batch

    @property
    def series(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    def rows(self, array: Array, name: str) -> Array:
        """One row if `array` is shared by all series, else one for each."""
        size = self.shape[self.axis]
        if array.shape == (size,):
            return array[None]
        if array.shape != self.shape:
            hint = " If the series lie along another axis, pass it as axis." * (array.size in self.shape)
            raise ValueError(
                f"{name} has shape {array.shape}, but y has {size} points along axis {self.axis}. Give {name} "
                f"the shape {(size,)}{f', or {self.shape} like y' * (len(self.shape) > 1)}.{hint}"
            )
        return namespace(array).moveaxis(array, self.axis, -1).reshape(-1, size)

    def restore(self, rows: Array, points: tuple[int, ...]) -> Array:
        """The inverse of `rows`, with `points` as the shape of each series."""
        ends = tuple(range(-len(points), 0))
        places = tuple(range(self.axis, self.axis + len(points)))
        return namespace(rows).moveaxis(rows.reshape(self.series + points), ends, places)

    def per_series(self, sigma: Any) -> Array:
        levels = as_reals(sigma, "sigma")
        if levels.shape not in ((), self.series):
            raise ValueError(
                f"sigma must be one number, or one for each series, but has shape {levels.shape}. "
                "For an error bar on every point, pass errors=."
            )
        if not is_traced(levels) and not (np.isfinite(levels) & (levels >= 0)).all():
            raise ValueError("sigma must be finite and not negative. Leave it out to have it estimated.")
        xp = namespace(levels)
        return xp.broadcast_to(xp.where(levels < 0, np.nan, levels), self.series).reshape(-1)


def point_weights(weights: Any, errors: Any, size: int) -> tuple[Array, str]:
    """Inverse variances and what to call them. NaN marks weights that only an absent point may have."""
    if weights is not None and errors is not None:
        raise ValueError("Pass weights or errors, not both. Weights are inverse variances up to a factor.")
    if errors is None:
        return np.ones(size) if weights is None else as_reals(weights, "weights"), "weights"
    bars = as_reals(errors, "errors")
    xp = namespace(bars)
    usable = bars > 0
    inverse = xp.where(usable, 1 / xp.where(usable, bars, 1) ** 2, np.nan)
    return inverse if bars.ndim else xp.broadcast_to(inverse, (size,)), "errors"


def check_points(x: np.ndarray, weights: np.ndarray, name: str) -> None:
    """Both have a row for each series or one for all, and absent points already have weight zero."""
    if not (np.isfinite(weights) & (weights >= 0)).all():
        allowed = "finite and not negative" if name == "weights" else "above zero"
        raise ValueError(f"{name} must be {allowed} wherever y has a value. To leave a point out, set its y to NaN.")
    unplaced = (weights > 0) & ~np.isfinite(x)
    if unplaced.any():
        raise ValueError(
            f"x is missing or not finite at point {np.argwhere(unplaced)[0, 1]}, where y has a value. "
            "Drop that point, or set its y to NaN."
        )
    ordered = np.sort(np.where(weights > 0, x, np.nan), axis=-1)
    counts = (np.diff(ordered, axis=-1) > 0).sum(-1) + (weights > 0).any(-1)
    if counts.min() < 3:
        which = f"series {counts.argmin()}" if len(counts) > 1 else "the data"
        raise ValueError(
            f"Too few points: denoising needs at least 3 distinct x with a value and a positive weight, and "
            f"{which} has {counts.min()}."
        )


def check_alignment(**columns: Any) -> None:
    """pandas objects are taken by position, which is wrong if their labels disagree."""
    labelled = [
        (name, column.index) for name, column in columns.items() if hasattr(column, "iloc") and column.ndim == 1
    ]
    for name, index in labelled[1:]:
        first, reference = labelled[0]
        if not index.equals(reference) and len(index) == len(reference) and index.isin(reference).all():
            raise ValueError(
                f"{first} and {name} have the same pandas labels in different orders. Align them, or pass "
                ".to_numpy() to pair them by position."
            )
