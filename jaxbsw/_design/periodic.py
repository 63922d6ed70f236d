"""The levels of a periodic wavelet. Their filters are those of the unrolled knots. docs/method.md has the rest."""

import dataclasses

import numpy as np

from .._algebra import progress
from .._algebra.backend import Scalar
from .._algebra.band import Band
from .._algebra.cyclic import evened
from .._lifting.level import Level
from .._splines.circle import Circle, insertion, removal
from .._splines.grid import Grid
from .._wavelet.wavelet import spline_order
from .levels import Carried, Watch, bare_filters, completed, from_filters, knots_read
from .options import Options


def periodic_levels(
    finest: Circle, unit: Scalar, carried: Carried, options: Options, valid: Scalar | None, watch: Watch | None
) -> tuple[Level, ...]:
    """`design_levels` on a circle. `unit` is that of the finest moments."""
    levels = []
    for i in range(options.levels):
        circle, (moments, gram, noise) = finest.coarsened(i), carried
        count, gram, noise = len(circle.knots), evened(gram), noise and evened(noise)
        with progress.part(0.5 ** (i + 1)):
            grid, bands = _filters(circle, options)
            live_details = np.arange(len(grid.index)) < count // 2
            bands[1::2] = (band.scale_rows(live_details) for band in bands[1::2])
            grid = dataclasses.replace(grid, unit=unit * 2**i)
            found = from_filters(bands, 0, grid, live_details, (moments, gram), options)
            found = found._replace(level=dataclasses.replace(found.level, cycle=count))
            carried, level = completed(found, gram, noise, options, valid, watch)
        levels.append(level)
    return tuple(levels)


def _filters(circle: Circle, options: Options) -> tuple[Grid, list[Band]]:
    """The grid of the pairs, and their four bare filters."""
    order, reach, pairs = spline_order(options.family, options.order), knots_read(options), -(-len(circle.knots) // 2)
    # The rows that are kept lie beyond the reach of those that are not, and those beyond that of the ends.
    knots, extra = circle.evened().unrolled(6 * reach), 2 * reach
    grid = Grid.of(knots, len(knots) - 1, 2 * np.arange(-extra, pairs + extra) + 6 * reach, 1, order, reach)
    bands = [band.part(extra, pairs, 2 * extra).wrapped() for band in bare_filters(grid, options)]
    if len(circle.knots) % 2:
        bands = _without_inserted_knot(bands, circle, options)
    return grid.rows(slice(extra, extra + pairs)), bands


def _without_inserted_knot(bands: list[Band], circle: Circle, options: Options) -> list[Band]:
    """Analysis first inserts the knot that evens the count, and synthesis removes it last."""
    if options.family == "interpolating":  # whose even values do not depend on the odd ones
        live = (np.arange(len(circle.knots) + 1) < len(circle.knots)).astype(circle.knots.dtype)
        return [band.holding(band.values * band.neighbours(live)) for band in bands]
    there, back = insertion(circle, options.order), removal(circle, options.order).transpose()
    return [band.times(back, band.start, band.stop) for band in bands[:2]] + [band @ there for band in bands[2:]]
