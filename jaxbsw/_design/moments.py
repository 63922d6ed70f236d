"""Vanishing moments, as linear equations for each column of the update (the paper's section 3.4).

The moments M of the scaling functions refine as they do: those of the coarse ones are H' M, and those of the wavelets
before the update are O = G0' M. The update gives the wavelets the moments O - U' H' M, so these vanish if

    U' (H' M) = O.

Every function's moments are taken about its own knot, in units of its level's mean spacing. Powers of x itself would
lose all digits on a long or offset grid.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import Array, Band, namespace, safe_divide, window
from .._lifting.level import Level
from .._splines.basis import local_moments
from .._splines.grid import Grid
from .householder import orthonormalise
from .prefilter import collocation
from .recentring import combined, recentred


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
        masses = safe_divide(covariance.diagonal.max(), covariance.diagonal)
    rows = (values or Band.diagonal_of(xp.ones_like(sites))).transpose(len(centres))
    # Values beyond the ends meet zero masses, but their shifts must not overflow on the way.
    shifts = rows.neighbours(xp.ones_like(sites)) * (rows.neighbours(sites) - centres) / finest.unit
    return combined(rows, window(Band.diagonal_of(masses).values, 0, count, axis=0), shifts)


class MomentEquations(NamedTuple):
    """Column k of the update must have ``rows[:, :, k] @ column == values[:, k]``. The next level needs the third."""

    rows: Float[Array, "count bandwidth pairs"]
    values: Float[Array, "count pairs"]
    coarse_moments: Float[Array, "count pairs"]


def moment_equations(fine: Float[Array, "count fine"], level: Level, grid: Grid, first_slot: int) -> MomentEquations:
    """From the moments of the `fine` scaling functions, of which the first lies `first_slot` slots beyond pair 0."""
    xp, count, columns = namespace(fine, grid), len(fine), level.columns
    if not count:
        empty = xp.zeros_like(level.reached)[None][:0]
        return MomentEquations(empty, empty[:, 0], empty[:, 0])
    middle = len(grid.nearby) // 2

    def shifts(band: Band, first: int, step: int, centre: int) -> Array:
        """For each tap of `band`, how far the knot of its column lies beyond the knot `centre` of its row."""
        knots = grid.nearby[middle + first : middle + first + step * (band.taps - 1) + 1 : step]
        return (knots - grid.knot(centre)) / grid.unit

    def moments_of(filter: Band, centre: int) -> Array:
        return combined(filter, fine, shifts(filter, filter.start + first_slot, 1, centre))

    coarse, wavelets = moments_of(level.refinement, centre=0), moments_of(level.wavelet_before_update, centre=1)
    rows = recentred(coarse, columns.holding(shifts(columns, 2 * columns.start, 2, 1)))
    in_coarse_unit = coarse * xp.asarray(0.5 ** np.arange(count)[:, None], fine.dtype)
    return MomentEquations(rows, wavelets, in_coarse_unit)


def violation(level: Level) -> Float[Array, "moments pairs"]:
    """How far each column lies from its constraints, along each normal."""
    return (level.normals * level.columns.values[..., None, :, :]).sum(-2) - level.targets


def projected(level: Level) -> Level:
    """With the nearest columns whose moments vanish."""
    return level.with_columns(level.columns.values - (level.normals * violation(level)[..., None, :]).sum(-3))


def directions(level: Level) -> Float[Array, "bandwidth bandwidth pairs"]:
    """An orthonormal basis for each column: first the directions that keep its moments, then the normals.

    It spans all entries that are `reached`, since saved layers depend on that. Mask it with `supports` before use.
    """
    frame, _ = orthonormalise(level.normals, level.targets, level.reached > 0, level.columns.taps)
    return namespace(frame).roll(frame, -len(level.targets), axis=0)
