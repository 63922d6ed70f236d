"""Vanishing moments, as linear constraints on each column of the update.

Every function's moments are taken about its own knot, in units of its level's mean spacing. Powers of x
itself would lose all digits on a long or offset grid.
"""

import math

import numpy as np

from .._algebra.backend import Array, add_up, namespace
from .._algebra.band import Band
from .._algebra.householder import orthonormalise
from .._algebra.polyphase import Filter, Layout
from .._schemes.grid import Grid
from .._schemes.level import Constraints, Filters


def recentre(moments: Array, shift: Array) -> Array:
    """Moments about a point that lies `shift` before the present centre. The first axis is the degree."""
    moved = [sum(math.comb(q, k) * shift ** (q - k) * moments[k] for k in range(q + 1)) for q in range(len(moments))]
    return namespace(moments, shift).stack(moved)


def of_columns(band: Band, moments: Array, centres: Array, new_centres: Array, unit: Array) -> Array:
    """For each stored value of `band`, the moments of its column's function about its row's centre."""
    # Values beyond the ends meet zero moments, but their shifts must not overflow on the way.
    inside = band.neighbours(namespace(centres).ones_like(centres))
    return recentre(band.neighbours(moments), inside * (band.neighbours(centres) - new_centres) / unit)


def of_combinations(band: Band, moments: Array, centres: Array, new_centres: Array, unit: Array) -> Array:
    """The moments of the functions that the rows of `band` combine."""
    return add_up(band.values * of_columns(band, moments, centres, new_centres, unit), -2)


def constrain(moments: Array, grid: Grid, layout: Layout, filters: Filters, support: Band) -> tuple[Array, Constraints]:
    """From the moments of the fine scaling functions, those of the coarse ones and the update's constraints."""
    if not len(moments):
        empty = support.values[None][:0]
        return empty[:, 0], Constraints(empty, empty[:, 0], support.values)
    parts, centres, unit = layout.split(moments), (grid.knot(0), grid.knot(1)), grid.unit

    def through(rows: Filter, centre: Array) -> Array:
        blocks = zip((rows.even, rows.odd), parts, centres, strict=True)
        return sum(of_combinations(band, part, old, centre, unit) for band, part, old in blocks if band.taps)

    coarse, wavelets = through(filters.refinement, centres[0]), through(filters.wavelet, centres[1])
    rows = of_columns(support, coarse, centres[0], centres[1], unit)
    halved = (0.5 ** np.arange(len(moments))[:, None]).astype(moments.dtype)
    return coarse * halved, Constraints(
        *orthonormalise(rows, wavelets, support.values > 0, len(moments)), support.values
    )


def violation(columns: Array, constraints: Constraints) -> Array:
    """How far each column lies from its constraints, along each normal."""
    return add_up(constraints.normals * columns, 1) - constraints.targets


def project(columns: Array, constraints: Constraints) -> Array:
    """The nearest columns whose moments vanish."""
    return columns - add_up(constraints.normals * violation(columns, constraints)[:, None], 0)


def directions(constraints: Constraints) -> Array:
    """An orthonormal basis for each column: first the directions that keep its moments, then the normals."""
    support = constraints.support > 0
    frame, _ = orthonormalise(constraints.normals, constraints.targets, support, len(support))
    count = len(constraints.targets)
    return namespace(frame).concatenate([frame[count:], frame[:count]])
