"""The pairs of slots of one level and their filters, on a line and on a circle. Both are `Pairs` for level.py."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool

from .._engine import Array, Band, Chunk, Scalar, chunks_of, map_chunks, periodic_window, progress
from .._lifting.steps import Filters
from .._splines.circle import Circle, insertion, removal
from .._splines.grid import Grid, level_grid, margin
from .level import Draft, Statistics, draft_level
from .options import Options


@dataclasses.dataclass(frozen=True)
class LinePairs:
    """One `chunk` of so many pairs, whose slots lie `spacing` of the `finest` knots apart.

    `given` has the filters of a family that has no lifting steps, or the weights from a rule.
    """

    finest: Grid
    count: int
    spacing: Scalar
    options: Options
    given: Filters | Array | None = None
    chunk: Chunk = dataclasses.field(default_factory=Chunk)
    cycle: int = 0

    @functools.cached_property
    def grid(self) -> Grid:
        phases_of = None if self.options.decimated else self.options.levels
        reach = knots_read(self.options, self.given)
        return level_grid(self.finest, self.count, self.spacing, reach, phases_of, self.chunk.rows)

    @property
    def first_slot(self) -> int:
        return margin(self.finest.order) if self.options.decimated else 0

    @property
    def live_details(self) -> Bool[Array, " pairs"]:
        return self.grid.live_details()

    def filters(self) -> Filters:
        given = self.chunk.of(self.given)
        if isinstance(given, Filters):
            return given
        on_slots = self.options.family.filters(self.grid, self.options.decimated, given)
        return Filters(*(band.part(0, band.rows, self.first_slot) for band in on_slots))

    def draft(self, fine: Statistics) -> Draft:
        fine = fine._replace(covariance=None)

        def local(chunk: Chunk) -> Draft:
            return draft_level(dataclasses.replace(self, chunk=chunk), chunk.of(fine, 2), self.options)

        halo = draft_halo(self.options, fine.gram, self.given)
        with progress.part(0.25):
            return map_chunks(local, chunks_of((self.finest, fine), self.count, halo))


@dataclasses.dataclass(frozen=True)
class CirclePairs:
    """The pairs on a `circle`, whose filters are those of its knots unrolled along the line.

    An odd number of knots gets one more at the seam. `unit` is the length in which the fine moments are taken.
    `weights` are those from a rule.
    """

    circle: Circle
    unit: Scalar
    options: Options
    weights: Array | None = None
    first_slot: int = 0

    @property
    def cycle(self) -> int:
        return len(self.circle.knots)

    @property
    def count(self) -> int:
        return -(-self.cycle // 2)

    @property
    def live_details(self) -> Bool[Array, " pairs"]:
        return np.arange(self.count) < self.cycle // 2

    @functools.cached_property
    def _unrolled(self) -> Grid:
        """The pairs of one turn lie beyond the reach of those that are added, and those beyond that of the ends."""
        order, reach = self.options.family.spline_order, knots_read(self.options)
        knots = self.circle.with_even_count().unrolled(6 * reach)
        index = 2 * np.arange(-2 * reach, self.count + 2 * reach) + 6 * reach
        return Grid.of(knots, len(knots) - 1, index, 1, order, reach)

    @property
    def _added(self) -> int:
        return 2 * knots_read(self.options)

    @functools.cached_property
    def grid(self) -> Grid:
        return dataclasses.replace(self._unrolled.rows(slice(self._added, self._added + self.count)), unit=self.unit)

    def filters(self) -> Filters:
        size = len(self._unrolled.index)
        weights = None if self.weights is None else periodic_window(self.weights, -self._added, size)
        unrolled = self.options.family.filters(self._unrolled, True, weights)
        found = Filters(*(band.part(self._added, self.count, 2 * self._added).wrapped() for band in unrolled))
        found = self._without_inserted_knot(found) if self.cycle % 2 else found
        return found._replace(
            wavelet=found.wavelet.scale_rows(self.live_details),
            dual_wavelet=found.dual_wavelet.scale_rows(self.live_details),
        )

    def _without_inserted_knot(self, filters: Filters) -> Filters:
        """Analysis first inserts the knot that evens the count, and synthesis removes it last."""
        family = self.options.family
        if family.interpolating:  # whose even values do not depend on the odd ones
            live = (np.arange(self.cycle + 1) < self.cycle).astype(self.circle.knots.dtype)
            return Filters(*(band.holding(band.values * band.neighbours(live)) for band in filters))
        there, back = insertion(self.circle, family.order), removal(self.circle, family.order).transpose()
        return Filters(
            refinement=filters.refinement.times(back, filters.refinement.start, filters.refinement.stop),
            wavelet=filters.wavelet.times(back, filters.wavelet.start, filters.wavelet.stop),
            dual_refinement=filters.dual_refinement @ there,
            dual_wavelet=filters.dual_wavelet @ there,
        )

    def draft(self, fine: Statistics) -> Draft:
        return draft_level(self, fine, self.options)


def knots_read(options: Options, given: Filters | Array | None = None) -> int:
    """How many slots away a draft reads a knot."""
    order = options.family.spline_order
    widest = max((band.extent + margin(order) for band in given), default=0) if isinstance(given, Filters) else 0
    return max(options.family.reach, options.bandwidth + 1, widest, order + 1)


def draft_halo(options: Options, gram: Band, given: Filters | Array | None = None) -> int:
    """A bound on the pairs to either side that a row of a draft depends on."""
    return 3 * knots_read(options, given) + gram.taps
