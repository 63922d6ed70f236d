"""`variance_by_scale`: read the series, and fit each on its own grid."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._inputs.numbers import holds_tracers
from .._series.grids import on_one_grid, repeats_on_host
from .._series.reader import (
    check_together,
    for_each_point,
    read_points,
    read_values,
    usable_series,
    warn_if_in_doubt,
)
from .._series.sites import Sites, phases
from .._series.ties import Ties
from .edges import check_range, octaves, read_edges, told, warn_if_none_is_told, warn_of_long_gaps
from .likelihood import Data
from .responses import Pools, typical_limit
from .result import InBands, VarianceByScale, in_bands
from .spectrum import fit_spectrum

Row = Float[np.ndarray, " _size"]
Rows = Float[np.ndarray, "series points"]

_FEWEST_POINTS = 16
# Details below this share of the range of a series are rounding.
_ROUNDING = 1e-14
# A mean square counts as at least this share of the noise, or of that rounding, so that it has a logarithm.
_FAINTEST = 1e-8
# Any pool of ties would settle the noise, since the details can pass for signal. So it takes this much trust.
_TRUSTED = 0.5


def variance_by_scale(
    x: ArrayLike,
    y: ArrayLike,
    *,
    edges: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    axis: int | str = -1,
) -> VarianceByScale:
    """Estimate how much of the variance of an uneven series lies at each scale, and the slope of its spectrum.

    The series is not resampled. Each of its wavelet details responds to each frequency in a known way, and a spectrum
    is fitted to their squares. A constant or a linear trend changes nothing. The work is in NumPy, on concrete data.

    Args:
        x: Numbers, dates or durations in any order, ties included. With the shape of `y`, each series has its own.
            The record may be up to 10^18 times as long as its shortest gap.
        y: The values, with the series along `axis`. NaN and masked entries are missing, and repeated values count once
            as in `denoise`. A series needs 16 distinct x; in a batch, one with fewer gets NaN, with a warning.
        edges: Increasing frequencies that bound the bands, in cycles per unit of x, or per second for dates and
            durations. Units that count cycles or radians, such as rpm, are converted. By default they are
            octaves, from a few cycles in the record to half a cycle in the median gap.
        errors: The standard deviation of the noise, for all points or for each. It may be 0. By default the noise is
            estimated.
        axis: The axis of the series, or the name of that dimension of an xarray.

    Returns:
        A `VarianceByScale`, whose `variance` has the shape ``(*series, bands)``.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> gaps = rng.exponential(size=2000)
        >>> walk = np.cumsum(np.sqrt(gaps) * rng.normal(size=2000))  # Brownian motion, whose slope is 2
        >>> print(f"{jaxbsw.variance_by_scale(np.cumsum(gaps), walk).slope:.1f}")
        2.0
    """
    if any(map(holds_tracers, (x, y, edges, errors))):
        raise ValueError("variance_by_scale needs concrete data. Call it outside jit, vmap and grad; it takes batches.")
    points = read_points(x, None, errors, None, exact=True)
    values, origin = read_values(y, axis, None, points.offsets, points.frame), points.frame.origin
    check_together(points, values, x=x, y=y, errors=errors)
    batch = values.batch
    given = batch.moved(points.offsets, "x"), batch.moved(for_each_point(points.weights, batch.size), "errors")
    offsets, weights, rows = (
        np.broadcast_to(part, values.rows.shape).reshape(-1, batch.size) for part in (*given, values.rows)
    )
    weights, levels = np.where(np.isnan(rows), 0, weights), None if values.levels is None else np.ravel(values.levels)
    with np.errstate(all="ignore"):
        usable = usable_series(offsets, weights, None, "errors", batch.series, _FEWEST_POINTS)
        repeats = repeats_on_host(offsets, weights, rows, levels, None)
        weights = np.asarray(repeats.counted_once(weights))
        groups = [group for group in on_one_grid(offsets, weights) if usable[group[0]]]
        grids = [_sites(offsets[group[0]], weights[group[0]]) for group in groups]
        positions = [np.asarray(sites.positions) for sites in grids]
        for own in positions:
            check_range(own)
        bounds = octaves(positions) if edges is None else read_edges(edges, origin)

        bands, numbers = np.full((3, len(rows), len(bounds) - 1), np.nan), np.full((3, len(rows)), np.nan)
        for group, sites in zip(groups, grids, strict=True):
            fits = _fits(sites, rows[group], None if levels is None else levels[group], bounds)
            for i, (own_bands, own_numbers) in zip(group, fits, strict=True):
                bands[:, i], numbers[:, i] = own_bands, own_numbers
    warn_if_none_is_told(bounds, positions, origin)
    warn_of_long_gaps(bounds, positions, origin)
    warn_if_in_doubt(repeats, batch.series, "errors", stacklevel=3)
    (variance, log_error, leakage), (noise, slope, slope_error) = (
        part.reshape(3, *batch.series, *part.shape[2:]) for part in (bands, numbers)
    )
    unit = "s" if origin.kind != "numbers" else None if origin.unit is None else str(origin.unit)
    return VarianceByScale(bounds, variance, noise, slope, slope_error, log_error, leakage, unit)


def _sites(x: Row, weights: Row) -> Sites:
    return Sites.of(x, weights, phases(x, weights > 0, None)[1])


def _fits(sites: Sites, rows: Rows, levels: Row | None, edges: Row) -> Iterator[tuple[Any, tuple[float, float, float]]]:
    """For each series on one grid: its `InBands`, and its noise, slope and the error of that."""
    x, pools, present = np.asarray(sites.positions), Pools.of(sites), np.asarray(sites.share > 0)
    weights, limit = (sites.share * sites.weights[sites.group])[present], 0.5 / np.diff(x).min()
    typical, resolved = np.searchsorted(pools.edges, 0.999 * np.array([typical_limit(x), limit]))
    one_or_nan = np.where(told(edges, x), 1, np.nan)
    for i, y in enumerate(rows):
        y = np.where(present, y - np.median(y[present]), 0)
        unit = abs(y).max() or 1.0
        known = None if levels is None else (levels[i] / unit) ** 2
        data, to_variance = _data(pools, sites, y / unit, known), unit**2 * np.mean(1 / weights)
        if not known and data.squares.max() < _ROUNDING**2:  # a straight line without noise
            yield np.outer([0, 0, 0], one_or_nan), (0, np.nan, np.nan)
            continue
        spectrum = fit_spectrum(data, typical, resolved)
        found = in_bands(spectrum, pools.edges, edges)
        found = InBands(found.variance * unit**2, found.log_error, found.leakage * unit**2)
        yield np.multiply(found, one_or_nan), (spectrum.noise * to_variance, spectrum.slope, spectrum.slope_error)


def _data(pools: Pools, sites: Sites, y: Row, noise: float | None) -> Data:
    """The scatter within ties is noise alone. If it is trusted, and the noise is unknown, it is one more pool."""
    merged = np.asarray(sites.merge(y))
    squares = np.maximum(pools.mean_squares(merged), _FAINTEST * (noise or _ROUNDING**2))
    data = Data(squares, pools.freedom, pools.response.mean(-1), pools.response, noise)
    if noise is not None or (ties := Ties.of(y[None], sites)).trust.item() < _TRUSTED:
        return data
    scatter, replicates = ties.mean_square.item(), np.count_nonzero(sites.share) - len(merged)
    lines = np.pad(data.lines, [(0, 1), (0, 0), (0, 0)])
    return Data(np.append(data.squares, scatter), np.append(data.freedom, replicates), lines.mean(-1), lines, None)
