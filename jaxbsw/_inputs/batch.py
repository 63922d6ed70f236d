"""A batch of series that lie along one axis, and the arguments that go with it."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from .._engine import Array, is_traced, namespace
from .labels import axis_of
from .numbers import in_unit


@dataclasses.dataclass(frozen=True)
class Batch:
    """The shape of y, and the axis along which its series lie."""

    shape: tuple[int, ...]
    axis: int

    @staticmethod
    def of(y: Any, values: Array, axis: Any) -> "Batch":
        batch = Batch(values.shape, axis_of(axis, values.ndim, y))
        if not values.size:
            raise ValueError(f"y is empty: its shape is {values.shape}. Pass a series of values.")
        if batch.size < 3 <= max(batch.shape):
            raise ValueError(
                f"y has shape {batch.shape}, so along axis {batch.axis} each series has only {batch.size} points. "
                f"Pass axis={np.argmax(batch.shape)}, or for one series, drop the other axis with .ravel()."
            )
        return batch

    @property
    def size(self) -> int:
        return self.shape[self.axis]

    @property
    def series(self) -> tuple[int, ...]:
        return self.shape[: self.axis] + self.shape[self.axis + 1 :]

    def moved(self, array: Float[Array, "..."], name: str) -> Float[Array, "... points"]:
        """With one axis if `array` is shared by all series, else with the series along its last."""
        if array.shape == (self.size,):
            return array
        if array.shape != self.shape:
            hint = " If the series lie along another axis, pass it as axis." * (
                array.size in self.shape and array.ndim == 1
            )
            raise ValueError(
                f"{name} has shape {array.shape}, but y has {self.size} points along axis {self.axis}. Give {name} "
                f"the shape {(self.size,)}{f', or {self.shape} like y' * (len(self.shape) > 1)}.{hint}"
            )
        return namespace(array).moveaxis(array, self.axis, -1)

    def restore(self, rows: Array, points: tuple[int, ...]) -> Any:
        """The inverse of `moved`, with `points` as the shape of each series."""
        ends = tuple(range(-len(points), 0))
        places = tuple(range(self.axis, self.axis + len(points)))
        return namespace(rows).moveaxis(rows.reshape(self.series + points), ends, places)

    def per_series(self, sigma: Any, unit: Any) -> Float[Array, "*series"]:
        levels = in_unit(sigma, "sigma", unit, difference=True)
        if levels.shape not in ((), self.series):
            raise ValueError(
                f"sigma must be one number, or one for each series, but has shape {levels.shape}. "
                "For an error bar on every point, pass errors=."
            )
        if not is_traced(levels) and not (np.isfinite(np.asarray(levels)) & (levels >= 0)).all():
            raise ValueError("sigma must be finite and not negative. Leave it out to have it estimated.")
        xp = namespace(levels)
        return xp.broadcast_to(xp.where(levels < 0, np.nan, levels), self.series)
