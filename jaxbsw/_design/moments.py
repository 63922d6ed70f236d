"""Vanishing moments, as linear constraints on each column of the update.

Every function's moments are taken about its own knot, in units of its level's mean spacing. Powers of x
itself would lose all digits on a long or offset grid.
"""

import math

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, window
from .._algebra.backend import Array, namespace
from .._algebra.band import Band
from .._algebra.householder import orthonormalise
from .._lifting.level import Level
from .._splines.basis import local_moments
from .._splines.grid import Grid
from .prefilter import collocation


def recentre(moments: Float[Array, " count *shape"], shift: Float[Array, "*shape"]) -> Float[Array, " count *shape"]:
    """Moments about a point that lies `shift` before the present centre. The first axis is the degree."""
    moved = [
        sum((math.comb(q, k) * shift ** (q - k) * moments[k] for k in range(q)), start=moments[q])
        for q in range(len(moments))
    ]
    return namespace(moments, shift).stack(moved)


def finest_moments(
    finest: Grid, sites: Array | None, values: Band | None, covariance: Band, count: int, measure: str
) -> Float[Array, "count coefficients"]:
    """The moments of the finest B-splines, against dx or summed over the sites, where they have these `values`."""
    xp, centres = namespace(finest, covariance), finest.knot(0)
    if not count:
        return xp.zeros((0, len(centres)), centres.dtype)
    if measure == "dx":
        return local_moments(finest, count, centres, finest.unit)
    if sites is None:
        # Without samples, count the points where they would be, all alike.
        odd, knots = finest.order % 2, finest.knots
        sites = knots[:-1] + xp.diff(knots) / 2 if odd else knots
        masses, values = xp.ones_like(sites), collocation(sites, finest.last - odd, finest)
    else:
        masses = divide(covariance.diagonal.max(), covariance.diagonal)
    rows = (values or Band.diagonal_of(xp.ones_like(sites))).transpose(len(centres))
    # Values beyond the ends meet zero masses, but their shifts must not overflow on the way.
    shifts = rows.neighbours(xp.ones_like(sites)) * (rows.neighbours(sites) - centres) / finest.unit
    return (rows.values * recentre(rows.neighbours(window(masses[None], 0, count, axis=0)), shifts)).sum(1)


def constraints(
    moments: Float[Array, "count fine"], grid: Grid, filters: list[Band], support: Band, first_slot: int
) -> tuple[Float[Array, "count pairs"], Float[Array, "count bandwidth pairs"], Float[Array, "count pairs"]]:
    """From the moments of the fine scaling functions: those of the coarse ones, and rows and values to meet.

    Column 0 of the `filters` is `first_slot` slots beyond the even slot of pair 0.
    """
    xp, count = namespace(moments, grid), len(moments)
    if not count:
        empty = support.values[None][:0]
        return empty[:, 0], empty, empty[:, 0]
    middle, unit = len(grid.nearby) // 2, grid.unit

    def shifts(band: Band, first: int, step: int, centre: int) -> Array:
        """For each tap of `band`, how far the knot of its column lies beyond the knot `centre` of its row."""
        knots = grid.nearby[middle + first : middle + first + step * (band.taps - 1) + 1 : step]
        return (knots - grid.knot(centre)) / unit

    coarse, wavelets = (
        _combined(band, moments, shifts(band, band.start + first_slot, 1, centre))
        for centre, band in enumerate(filters[:2])
    )
    halved = xp.asarray(0.5 ** np.arange(count)[:, None], moments.dtype)
    return coarse * halved, recentre(support.neighbours(coarse), shifts(support, 2 * support.start, 2, 1)), wavelets


def _combined(band: Band, moments: Float[Array, "count fine"], shifts: Array) -> Float[Array, "count rows"]:
    """The moments of each row's combination of functions, each of which lies `shifts` beyond the row's centre."""
    count, parts = len(moments), []
    for power in range(count):
        parts.append(band(moments[: count - power]))
        band = band.holding(band.values * shifts)
    sums = [sum(math.comb(q, power) * parts[power][q - power] for power in range(q + 1)) for q in range(count)]
    return namespace(moments, shifts).stack(sums)


def violation(level: Level) -> Float[Array, "moments pairs"]:
    """How far each column lies from its constraints, along each normal."""
    return (level.normals * level.columns.values).sum(-2) - level.targets


def projected(level: Level) -> Level:
    """With the nearest columns whose moments vanish."""
    return level.with_columns(level.columns.values - (level.normals * violation(level)[..., None, :]).sum(-3))


def directions(level: Level) -> Float[Array, "bandwidth bandwidth pairs"]:
    """An orthonormal basis for each column: first the directions that keep its moments, then the normals."""
    frame, _ = orthonormalise(level.normals, level.targets, level.support > 0, level.columns.taps)
    return namespace(frame).roll(frame, -len(level.targets), axis=0)
