"""Which of a level's rows and columns the arrays of a transform hold."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxtyping import Shaped

from .._algebra.arrays import window
from .._algebra.backend import Array
from .._splines.grid import coarsen, margin, nondecimated_frame


class Stretch(NamedTuple):
    first: int
    size: int


class Layout(NamedTuple):
    """The finest level has so many `knots`, and B-splines of this `order`. Levels count from 0, the finest.

    A `Level` has a row for each pair, and a non-decimated one has its phases end to end. The arrays of a transform
    are in the order of the knots, and hold a stretch of those rows.
    """

    knots: int
    order: int
    levels: int
    decimated: bool

    @property
    def coefficients(self) -> int:
        return self.knots + self.order - 2

    @property
    def frame(self) -> Stretch:
        """Where the spline coefficients begin among the columns of the finest level, and how many those are."""
        if self.decimated:
            return Stretch(0, self.coefficients)
        origin, size = nondecimated_frame(self.knots, self.order, self.levels)
        return Stretch(origin - margin(self.order), size)

    def fine(self, level: int) -> Stretch:
        return self.coarse(level - 1) if level else Stretch(self.frame.first, self.coefficients)

    def coarse(self, level: int) -> Stretch:
        if self.decimated:
            return Stretch(0, coarsen(self.knots, level + 1) + self.order - 2)
        if level == self.levels - 1:
            return Stretch(1, self.knots - 2 + self.order * 2**self.levels)
        return Stretch(0, self.frame.size)

    def details(self, level: int) -> Stretch:
        if self.decimated:
            return Stretch(margin(self.order), (coarsen(self.knots, level) - 1) // 2)
        origin, _ = nondecimated_frame(self.knots, self.order, self.levels)
        return Stretch(origin + 1 - 2**level, self.knots - 2)

    def by_knot(self, rows: Shaped[Array, "*batch pairs"], level: int) -> Shaped[Array, "*batch pairs"]:
        """An entry for each pair of a level, in the order of the knots."""
        if self.decimated:
            return rows
        phases = rows.reshape(*rows.shape[:-1], 2 ** (level + 1), rows.shape[-1] // 2 ** (level + 1))
        return phases.swapaxes(-1, -2).reshape(rows.shape)

    def listed(self, coarse: Array, details: Iterable[Array]) -> list[Array]:
        """Like the coefficient list, from an entry for each pair of the last level, and of every level."""
        last = self.levels - 1
        parts = [window(self.by_knot(part, level), *self.details(level)) for level, part in enumerate(details)]
        return [window(self.by_knot(coarse, last), *self.coarse(last)), *reversed(parts)]
