"""From sample values to spline coefficients: the paper's S_J (section 4.3).

Taking samples for coefficients, the "wavelet crime", spoils the order of approximation on an uneven grid. So each row
of S_J minimises ||S_J - I||_F subject to S_J X = X~, where X holds the powers of x at the sites and X~ their spline
coefficients. `_local_rows` solves that. The rest chooses the knots, and offers interpolation instead.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, Band, Chunk, Flag, Scalar, chunks_of, map_chunks, matvec, namespace, solve, taken, vecmat
from .._splines.basis import basis_values, local_powers
from .._splines.grid import Grid, margin
from .householder import orthonormalise
from .recentring import powers

# The default prefilter keeps the norm of each row's departure from the identity below this.
MAX_GAIN = 10.0

Sites = Float[Array, " sites"]


def sampling(
    sites: Sites, last: Scalar, grid: Grid, interpolate: bool, width: int | None, trim: bool
) -> tuple[Band, Band]:
    """The prefilter from samples to coefficients, and the collocation matrix that evaluates those at the sites."""
    values = collocation(sites, last, grid, interpolate)
    if interpolate:
        return _inverse(values, last, width or 20 * grid.order), values
    return _local(sites, last, grid, width, trim), values


def knot_count(sites: int, order: int, interpolate: bool) -> int:
    return sites + 2 - order if interpolate else sites + order % 2


def knots_for(sites: Sites, last: Scalar, order: int, interpolate: bool) -> tuple[Float[Array, " knots"], Scalar]:
    """The knots that centre one B-spline on each site, and the index of the last one.

    They are the sites for even orders and the cell edges for odd ones. Interpolation needs as many B-splines
    as sites, so it drops knots next to the ends as SciPy's not-a-knot rule does.
    """
    xp = namespace(sites, last)
    sites = xp.asarray(sites)
    index = np.arange(knot_count(len(sites), order, interpolate))
    last_knot = last + len(index) - len(sites)
    if interpolate and order > 1:
        inner = xp.minimum(index + margin(order), last)
        knots = sites[inner] + (sites[inner - order % 2] - sites[inner]) / 2
        return xp.where(index == 0, sites[0], xp.where(index >= last_knot, sites[last], knots)), last_knot
    if order % 2 == 0:
        return taken(sites, index, last), last_knot
    cell = xp.clip(index - 1, 0, last - 1)
    fraction = (xp.minimum(index, last_knot) - cell - 0.5).astype(sites.dtype)
    return sites[cell] + fraction * (sites[cell + 1] - sites[cell]), last_knot


def collocation(sites: Sites, last: Scalar, grid: Grid, interpolate: bool = False) -> Band:
    """The value of every B-spline at every site."""
    xp = namespace(sites, last, grid)
    order, index = grid.order, np.arange(len(sites))
    interval = xp.clip(index - interpolate * margin(order), 0, grid.last - 1)
    values = basis_values(grid.knots, grid.last, interval, taken(sites, index, last), order)
    start, taps = (1 - order, 2 * order - 1) if interpolate else (0, 2 * margin(order) + 1)
    return Band.from_windows(values * (index <= last), interval, start, taps)


def _local(sites: Sites, last: Scalar, grid: Grid, width: int | None, trim: bool) -> Band:
    """The prefilter nearest to the identity among those that reproduce polynomials from `width` samples.

    Without a `width`, a row takes ``2 order + 1`` samples, or ``4 order + 1`` if those amplify noise too much.
    If that is not enough either, the row gives up its highest degrees. With `trim`, concrete sites that need
    no wide row get a narrow band.
    """

    def rows(grid: Grid, samples: int, wanted: Flag = True) -> tuple[Band, Array]:
        def local(chunk: Chunk) -> tuple[Band, Array]:
            return _local_rows(sites, last, grid.rows(chunk.rows), samples, width is None, wanted)

        return map_chunks(local, chunks_of((sites, last, grid), len(grid.index), 0))

    prefilter, stable = rows(grid, width or 2 * grid.order + 1)
    if width is not None:
        return prefilter
    if namespace(stable) is not np:
        return prefilter.scale_rows(stable) + rows(grid, 4 * grid.order + 1, ~stable)[0]
    if trim and stable.all():
        return prefilter
    wide, _ = rows(grid.rows(np.flatnonzero(~stable)), 4 * grid.order + 1)
    values = np.asarray(prefilter.keep(wide.start, wide.stop).values)
    values[:, ~stable] = wide.values
    return wide.holding(values)


def _local_rows(
    sites: Sites, last: Scalar, grid: Grid, width: int, capped: bool, wanted: Flag
) -> tuple[Band, Bool[Array, " coefficients"]]:
    """Rows that are not `wanted` are zero, and cost the kernel little."""
    xp = namespace(sites, last, grid)
    order, slot = grid.order, grid.index
    # The outermost rows lie beyond the sites and still need `order` of them.
    reach = max(width // 2, order - 1 + margin(order))
    site = slot + np.arange(-reach, reach + 1)[:, None]
    first = xp.clip(slot - (width - 1) // 2, 0, xp.maximum(last + 1 - width, 0))
    support = (site >= first) & (site < first + width) & (site <= last) & (grid.live() & wanted)
    own = xp.clip(slot, 0, last)
    centre = taken(sites, slot, last)
    distance = (taken(sites, site, last) - centre) * support
    unit = abs(distance).max(0)
    unit = xp.where(unit > 0, unit, grid.unit)

    normals, targets = orthonormalise(powers(distance / unit, order), local_powers(grid, centre, unit), support, order)
    identity = ((site == own) & support).astype(distance.dtype)
    corrections = targets - matvec(normals, identity)
    allowed = xp.cumsum(corrections**2, axis=0) <= MAX_GAIN**2
    if capped:
        corrections = xp.where(allowed, corrections, 0)
    return Band(identity + vecmat(corrections, normals), -reach - margin(order)), allowed[-1]


def _inverse(matrix: Band, last: Scalar, width: int) -> Band:
    """The inverse of the collocation matrix, cut to `width` diagonals.

    Its entries decay geometrically, and by default those cut off are below rounding. A banded prefilter keeps
    the transform free of solves and every variance exact.
    """
    xp, size, dtype = namespace(matrix, last), matrix.rows, matrix.values.dtype
    reach = min(width // 2, size - 1)
    index, taps = np.arange(size), 2 * reach + 1
    padded = matrix + Band.diagonal_of((index > last).astype(dtype))
    # One solve for each comb of every `taps`-th site: within the band, a row meets one tooth of each.
    combs = (index % taps == np.arange(taps)[:, None]) & (index <= last)
    responses = solve(padded, xp.asarray(combs, dtype))
    site = index + np.arange(-reach, reach + 1)[:, None]
    values = xp.take_along_axis(responses, site % taps, axis=0) * ((site >= 0) & (site <= last))
    return Band(values, -reach)
