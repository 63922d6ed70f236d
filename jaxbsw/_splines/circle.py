"""Knots that repeat after a period. Coefficient i belongs to slot i, so n knots have n of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._engine import Array, Band, Scalar, namespace
from .basis import blossoms
from .grid import margin


class Circle(NamedTuple):
    """`knots` lie within one `period`. If they decrease, it is negative."""

    knots: Float[Array, " knots"]
    period: Scalar

    def at(self, index: Int[np.ndarray, " points"]) -> Float[Array, " points"]:
        """The knots of any turn."""
        turn, own = np.divmod(index, len(self.knots))
        return namespace(self).asarray(self.knots)[own] + turn.astype(self.knots.dtype) * self.period

    def unrolled(self, beyond: int) -> Float[Array, " _more"]:
        """With so many more knots on both sides."""
        return self.at(np.arange(-beyond, len(self.knots) + beyond))

    def centred(self, order: int) -> "Circle":
        """The knots that centre one B-spline on each of these points."""
        before = self.at(np.arange(len(self.knots)) - 1)
        return self._replace(knots=before + (self.knots - before) / 2) if order % 2 else self

    def coarsened(self, levels: int) -> "Circle":
        return self._replace(knots=self.knots[:: 2**levels])

    def with_even_count(self) -> "Circle":
        """An odd number of knots gets one more, in the middle of the gap at the seam."""
        if len(self.knots) % 2 == 0:
            return self
        middle = (self.knots[-1:] + self.knots[:1] + self.period) / 2
        return self._replace(knots=namespace(self).concatenate([self.knots, middle]))


def insertion(circle: Circle, order: int) -> Band:
    """From the coefficients on an odd number of knots, and a dead slot after them, to those `with_even_count`."""
    count, slot = len(circle.knots), np.arange(len(circle.knots) + 1)
    first = slot - order // 2
    interval = first - (first + 1) // (count + 1)
    weights = _converted(circle, interval, [circle.with_even_count().at(first + j) for j in range(1, order)], order)
    reach = -(-(margin(order) + 1) // count)
    turn, source = np.divmod(slot + np.arange(-reach, reach + 1)[:, None], count + 1)
    entry = turn * count + source - interval + margin(order)
    values = namespace(weights).take_along_axis(weights, np.clip(entry, 0, order - 1), axis=0)
    return Band(values * ((entry >= 0) & (entry < order) & (source < count)), -reach).wrapped()


def removal(circle: Circle, order: int) -> Band:
    """The way back, for a spline that has no jump at the inserted knot."""
    slot = np.arange(len(circle.knots) + 1)
    # From the middle outwards, so that away from the seam each stage just selects.
    inner = sorted(range(1 - order // 2, (order + 1) // 2), key=lambda j: abs(j - 0.25))
    weights = _converted(circle.with_even_count(), slot, [circle.at(slot + j) for j in inner], order)
    return Band(weights * (slot < len(circle.knots)), -margin(order)).wrapped()


def _converted(source: Circle, interval: np.ndarray, inner_knots: list[Array], order: int) -> Array:
    knots = source.unrolled(2 * order)
    return blossoms(knots, len(knots) - 1, interval + 2 * order, inner_knots, order)
