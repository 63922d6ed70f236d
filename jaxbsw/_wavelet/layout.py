"""Which of a level's rows and columns the arrays of a transform hold.

That is plain for a decimated level. A non-decimated one (the paper's section 3.5) holds the decimated transforms of
all 2^j shifted grids, its *phases*. They are designed end to end, and applied interleaved, in the order of the knots.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxtyping import Float

from .._engine import Array, Band, PerLevel, Stacked, interleaved, stack, unstacked, window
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
    periodic: bool = False

    @property
    def coefficients(self) -> int:
        return self.knots if self.periodic else self.knots + self.order - 2

    @property
    def first_detail(self) -> int:
        """The pair that holds it, on a decimated level."""
        return 0 if self.periodic else margin(self.order)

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
        if self.periodic:
            return Stretch(0, -(-self.knots // 2 ** (level + 1)))
        if self.decimated:
            return Stretch(0, coarsen(self.knots, level + 1) + self.order - 2)
        return self.live_coarse(level) if level == self.levels - 1 else Stretch(0, self.frame.size)

    def live_coarse(self, level: int) -> Stretch:
        """The part of a non-decimated level's frame that holds coarse coefficients."""
        padding = (margin(self.order) + 1) * (2**self.levels - 2 ** (level + 1))
        return Stretch(1 + padding, self.knots - 2 + self.order * 2 ** (level + 1))

    def details(self, level: int) -> Stretch:
        if self.decimated:
            return Stretch(self.first_detail, self.fine(level).size - self.coarse(level).size)
        origin, _ = nondecimated_frame(self.knots, self.order, self.levels)
        return Stretch(origin + 1 - 2**level, self.knots - 2)

    def cut(self, stack: Float[Array, "levels rows pairs"], stretches: Iterable[Stretch]) -> list[Array]:
        """For each level of a non-decimated wavelet: a stretch of its pairs, in the order of the knots."""
        return unstacked(stack, [2 ** (level + 1) for level in range(self.levels)], list(stretches))

    def by_knot(self, stack: Band, rows: "Side", columns: "Side") -> list[Band]:
        """`cut` for a band from the array of its `columns` to that of its `rows`. Its taps then lie a spacing apart."""
        found = []
        for i, values in enumerate(self.cut(stack.values, (rows(self, i) for i in range(self.levels)))):
            spacing = 2 ** (i + 1) // stack.stride
            found.append(Band(values, spacing * stack.start + rows(self, i).first - columns(self, i).first))
        return found

    def by_detail(self, by_pair: PerLevel[Float[Array, "entries _pairs"]]) -> list[Float[Array, "_details entries"]]:
        """For each level, a row for each of its details, in the order of the coefficient list's array."""
        stretches = list(map(self.details, range(self.levels)))
        if isinstance(by_pair, Stacked):
            by_pair = tuple(interleaved(part, 2 ** (level + 1)) for level, part in enumerate(by_pair))
        return [window(part, *stretch).T for part, stretch in zip(by_pair, stretches, strict=True)]

    def by_pair(self, by_detail: list[Float[Array, "_details entries"]]) -> PerLevel[Float[Array, "entries _pairs"]]:
        """The inverse of `by_detail`, with zeros for the pairs that have no detail."""
        sizes = [self.coarse(level).size if self.decimated else self.frame.size for level in range(self.levels)]
        parts = [window(part.T, -self.details(level).first, sizes[level]) for level, part in enumerate(by_detail)]
        if self.decimated:
            return tuple(parts)
        return Stacked(stack([interleaved(part, sizes[level] // 2 ** (level + 1)) for level, part in enumerate(parts)]))

    def listed(self, coarse: Array, details: PerLevel[Array]) -> list[Array]:
        """Like the coefficient list, from an entry for each pair of the last level, and of every level."""
        stretches = map(self.details, range(self.levels))
        if self.decimated:
            parts = [window(part, *stretch) for part, stretch in zip(details, stretches, strict=True)]
        else:
            coarse = interleaved(coarse, 2**self.levels)
            stacked = details.items if isinstance(details, Stacked) else stack(list(details))
            parts = [part[0] for part in self.cut(stacked[:, None], stretches)]
        return [window(coarse, *self.coarse(self.levels - 1)), *reversed(parts)]


# One of the methods that give a level's stretch.
Side = Callable[[Layout, int], Stretch]
