"""Which knot belongs to which slot, at every level.

Slot i of a level carries the B-spline on that level's knots ``i - order // 2 .. i + ceil(order / 2)``, where
an index beyond an end means the end knot. A slot is *live* if that support is not empty. The others are
padding: they give every level, phase and series of a batch a regular shape.
"""

import numpy as np

from .._algebra.backend import Array, namespace, pytree, static
from .._algebra.polyphase import Layout
from .._algebra.sweep import PerLevel, Stacked


def margin(order: int) -> int:
    """The number of coefficients before slot 0."""
    return (order + 1) // 2 - 1


def coarsen(count: int) -> int:
    """The number of knots one level down: the even ones and the last."""
    return count // 2 + 1


def max_levels(count: int) -> int:
    """Every level removes a knot, until only the two ends are left."""
    return max(count - 2, 0).bit_length()


def nondecimated_frame(count: int, order: int, levels: int) -> tuple[int, int]:
    """The position of slot 0, and the length, of an array that holds every phase of the coarsest level."""
    phases = 2**levels
    return (margin(order) + 1) * phases, (order - (1 - count) // phases) * phases


@pytree
class Grid:
    """The knots as a row of slots sees them.

    Row k stands at ``knots[index[k]]``, and neighbouring slots are `spacing` knots apart. Ends are found from
    indices, against `last`, so gradients reach the end knots and whatever follows `last` is never read.
    """

    knots: Array
    last: Array
    index: Array
    spacing: Array
    order: int = static()

    def _position(self, offset: int) -> Array:
        return self.index + offset * self.spacing

    def knot(self, offset: int) -> Array:
        """For every row, the knot that lies `offset` slots further on."""
        xp = namespace(self.knots, self.last, self.index)
        return xp.asarray(self.knots)[xp.minimum(xp.maximum(self._position(offset), 0), self.last)]

    def at_start(self, offset: int) -> Array:
        return self._position(offset) <= 0

    def at_end(self, offset: int) -> Array:
        return self._position(offset) >= self.last

    def live(self, offset: int = 0, stride: int = 1) -> Array:
        """Whether the B-spline at `offset` exists, among those on every `stride`-th knot."""
        low, high = offset - stride * (self.order // 2), offset + stride * ((self.order + 1) // 2)
        return ~self.at_start(high) & ~self.at_end(low)

    def live_details(self) -> Array:
        """Whether the odd slot of each pair removes a knot."""
        return ~self.at_start(1) & ~self.at_end(1)

    @property
    def unit(self) -> Array:
        """The mean distance between slots."""
        span = namespace(self.knots, self.last).asarray(self.knots)[self.last] - self.knots[0]
        return span / self.last * self.spacing


def coefficient_grid(knots: Array, last: Array, order: int) -> Grid:
    """One row for each of the finest spline coefficients."""
    return Grid(knots, last, np.arange(len(knots) + order - 2) - margin(order), np.asarray(1), order)


def level_frames(count: int, order: int, levels: int, decimated: bool) -> PerLevel[tuple[Layout, Array]]:
    """For every level: its layout, and how many knots apart its slots are."""
    spacings = 2 ** np.arange(levels)
    if not decimated:
        _, size = nondecimated_frame(count, order, levels)
        return Stacked((Layout(size, size, size, 0, False), spacings))
    frames = []
    for spacing in spacings:
        layout = Layout(count + order - 2, coarsen(count) + order - 2, (count - 1) // 2, margin(order), True)
        frames.append((layout, np.asarray(spacing)))
        count = coarsen(count)
    return tuple(frames)


def level_grid(finest: Grid, levels: int, layout: Layout, spacing: Array) -> Grid:
    """One row for the even slot of each pair of a level."""
    pair = np.arange(layout.pairs)
    if layout.decimated:
        index = 2 * spacing * (pair - layout.margin)
    else:
        run = layout.pairs // (2 * spacing)
        index = (
            pair // run + 2 * spacing * (pair % run) - nondecimated_frame(len(finest.knots), finest.order, levels)[0]
        )
    return Grid(finest.knots, finest.last, index, spacing, finest.order)
