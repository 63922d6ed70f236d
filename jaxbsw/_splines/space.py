"""The splines of one order on given knots, on a line or a circle, seen interval by interval."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._engine import Array, Flag, namespace, periodic_window, window
from .._inputs.periods import folded_into, is_within
from .._inputs.positions import direction, is_increasing
from .basis import basis_values
from .circle import Circle
from .grid import margin


class Space(NamedTuple):
    """`knots` increase. If the given ones decreased, they are mirrored, and `sign` is -1."""

    knots: Float[Array, " knots"]
    sign: Float[Array, ""]
    period: Float[Array, ""] | None
    order: int

    @staticmethod
    def on(knots: Float[Array, " knots"], period: Float[Array, ""] | None, order: int) -> "Space":
        return Space(direction(knots) * knots, direction(knots), period, order)

    @property
    def is_valid(self) -> Flag:
        ordered = is_increasing(self.knots, len(self.knots) - 1)
        return ordered if self.period is None else ordered & is_within(self.knots, self.period)

    @property
    def size(self) -> int:
        """The number of B-splines."""
        return len(self.knots) + (self.order - 2 if self.period is None else 0)

    @property
    def ends(self) -> Float[Array, " _ends"]:
        """Those of the intervals."""
        return self.knots if self.period is None else Circle(self.knots, self.period).at(np.arange(self.size + 1))

    def locate(self, x: Float[Array, " points"]) -> tuple[Float[Array, " points"], Int[Array, " points"]]:
        """The points, mirrored and folded as the knots are, and their intervals. The outer two have no end."""
        xp, x = namespace(self.knots, self.period, x), self.sign * x
        x = x if self.period is None else folded_into(x, self.knots[0], self.period)
        intervals = len(self.knots) - (self.period is None)
        return x, xp.clip(xp.searchsorted(self.knots, x, side="right") - 1, 0, intervals - 1)

    def values(
        self, x: Float[Array, " points"], interval: Int[Array, " points"], derivative: int = 0
    ) -> Float[Array, "order points"]:
        """The B-splines that live on the interval of each located point."""
        knots = self.knots
        if self.period is not None:
            knots, interval = Circle(knots, self.period).unrolled(self.order), interval + self.order
        return self.sign**derivative * basis_values(knots, len(knots) - 1, interval, x, self.order, derivative)

    def continued(
        self, x: Float[Array, " points"], interval: Int[Array, " points"], derivative: int, degree: int
    ) -> Float[Array, "order points"]:
        """`values`, which go on beyond the ends as constants if `degree` is 0, and along their tangents if it is 1."""
        xp, first, last = namespace(self.knots, x), self.knots[0], self.knots[-1]
        nearest = xp.where(x < first, first, xp.where(x > last, last, x))  # a clip would halve the slope on an end
        values = self.values(nearest, interval, derivative)
        if derivative > degree:
            return xp.where(x == nearest, values, 0)
        if derivative < degree:
            return values + self.sign * (x - nearest) * self.values(nearest, interval, 1)
        return values

    def coefficients(self, interval: Int[Array, " points"]) -> Int[Array, "order points"]:
        """The places of those B-splines."""
        places = interval + np.arange(self.order)[:, None]
        return places if self.period is None else (places - margin(self.order)) % self.size

    def collected(self, parts: list[Float[Array, "*batch intervals"]]) -> Float[Array, "*batch size"]:
        """Part t has a number for B-spline t of each interval. This adds up those of each B-spline."""
        if self.period is None:
            placed = (window(part, -t, self.size) for t, part in enumerate(parts))
        else:
            placed = (periodic_window(part, margin(self.order) - t, self.size) for t, part in enumerate(parts))
        return sum(placed, start=next(placed))
