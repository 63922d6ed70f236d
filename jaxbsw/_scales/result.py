"""From the cells of a fitted spectrum to the bands that were asked for, with their intervals."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import pytree, static
from .._inputs.options import normal_quantile
from .responses import CELLS_PER_OCTAVE
from .spectrum import Spectrum, peaks

Bands = Float[np.ndarray, "*series bands"]

# As the standard error of a band's logarithm passes these, the band may well be empty.
_UNSURE = (0.5, 0.9)
# From this standard error on it is the variance itself, and not its logarithm, whose error is about normal.
_LINEAR = 1.5
# The share of a peak that its side lobes may put into the next cell.
_LOBES = 0.3
# A peak that stands so far above its flanks may be a line.
_SHARP = 8
# A line is at an edge within the first of these distances in octaves, and clear of it beyond the second.
_NEAR_EDGE = (0.27, 0.42)
# In so many cells below half a cycle in the median gap, too few levels respond to place a line by its centroid.
_BLURRED = 2 * CELLS_PER_OCTAVE
# A band can hide so many times the standard error that it would have if all others were known.
_UNSEEN = 3
# It is hidden if its variance is below these shares of that.
_HIDDEN = (0.05, 0.15)


@pytree
class VarianceByScale:
    """The variance of each series in bands of frequency, and the slope of its spectrum.

    Numbers are plain arrays. Variances are in the square of the unit of y. For a batch, ``result[i]`` is series i's.

    Attributes:
        edges: The increasing frequencies that bound the bands, in cycles per unit of x, or per second for times.
        variance: The variance of the signal in each band, of shape ``(*series, bands)``. It is NaN for a band that
            reaches below one cycle in the record, or above half a cycle in the shortest gap.
        noise: For each series, the variance of the white noise, and of a signal too fast for the shortest gap.
            With `errors` it is their mean square.
        slope: For each series, b in the spectrum proportional to ``f ** -b`` that fits best. It is NaN if noise alone
            explains the data as well.
        slope_error: The standard error of `slope`, if the spectrum is such a power law. It includes the doubt
            between a steep law under noise and a shallower one without.
        unit: The name of the unit of x, or `None` if it has none.
    """

    edges: Float[np.ndarray, " edges"]
    variance: Bands
    noise: Any
    slope: Any
    slope_error: Any
    _log_error: Bands
    _leakage: Bands
    unit: str | None = static()

    def interval(self, level: float = 0.95) -> tuple[Bands, Bands]:
        """Bounds for the variance in each band. They are wide where the grid or the noise hides the band.

        Args:
            level: The coverage, between 0 and 1.

        Returns:
            ``(low, high)``, each of the shape of `variance`.
        """
        z, error = normal_quantile(level), np.asarray(self._log_error)
        low = self.variance * np.exp(-z * error) * np.interp(error, _UNSURE, (1, 0))
        high = self.variance * np.exp(z * np.minimum(error, _LINEAR)) * np.maximum(error / _LINEAR, 1)
        return np.maximum(low - self._leakage, 0), high + self._leakage

    def __getitem__(self, index: Any) -> "VarianceByScale":
        """The result for some series of a batch, or for one."""
        if not (shape := np.shape(self.noise)):
            raise IndexError("This result is that of one series, so it takes no index. Its bands are in .variance.")
        rows = np.arange(math.prod(shape)).reshape(shape)[index]
        names = "variance", "noise", "slope", "slope_error", "_log_error", "_leakage"
        parts = {name: getattr(self, name) for name in names}
        return dataclasses.replace(
            self, **{name: part.reshape(-1, *part.shape[len(shape) :])[rows] for name, part in parts.items()}
        )

    def __repr__(self) -> str:
        return f"VarianceByScale(shape={np.shape(self.variance)}, slope={self.slope}, noise={self.noise})"


class InBands(NamedTuple):
    """The standard error of the logarithm, and how much a narrow peak nearby may have added or taken, or be hidden."""

    variance: Bands
    log_error: Bands
    leakage: Bands


def in_bands(spectrum: Spectrum, cells: Float[np.ndarray, " _cells"], edges: Float[np.ndarray, " edges"]) -> InBands:
    """`cells` and `edges` are the bounds of the two, and a cell that a band cuts is shared out."""
    variances, cells, edges = spectrum.variances, np.log2(cells[: len(spectrum.variances) + 1]), np.log2(edges)[:, None]
    overlaps = np.minimum(cells[1:], edges[1:]) - np.maximum(cells[:-1], edges[:-1])
    inside = np.maximum(overlaps, 0) * CELLS_PER_OCTAVE
    variance = inside @ variances
    shares = inside * variances / variance[:, None]
    # The details do not tell how variance is spread within an octave.
    narrowness = np.maximum(1 / np.diff(edges[:, 0]) - 1, 0) / 4
    log_error = np.sqrt(((shares @ spectrum.covariance) * shares).sum(1) + narrowness)

    # A peak spills over its edges, and its side lobes reach further.
    apart = np.minimum(overlaps, 0)
    leakage = ((1 - inside) * np.maximum(16.0**apart, _LOBES * 4.0**apart)) @ peaks(variances, 2)
    leakage = leakage + (inside * _may_lie_outside(spectrum, cells, edges)) @ peaks(variances, _SHARP)
    # Below what the data can show, the prior alone has spoken, however sure it is.
    unseen = _UNSEEN * inside.sum(1) / np.sqrt(((inside @ spectrum.information) * inside).sum(1))
    return InBands(variance, log_error, leakage + unseen * np.interp(variance / unseen, _HIDDEN, (1, 0)))


def _may_lie_outside(
    spectrum: Spectrum, cells: Float[np.ndarray, " _cells"], edges: Float[np.ndarray, "_edges 1"]
) -> Float[np.ndarray, "_bands _cells_used"]:
    """For each band and cell, the share of a line there that may as well lie beyond an edge. Bounds are in octaves.

    It falls with the distance of the cell from the edges, and with that of the centroid of it and its two neighbours.
    """
    variances, middles, three = spectrum.variances, (cells[:-1] + cells[1:]) / 2, np.ones(3)
    centroids = np.convolve(middles * variances, three, "same") / np.convolve(variances, three, "same")
    placed = np.arange(len(variances)) < spectrum.typical - _BLURRED
    lower, upper = edges[:-1], edges[1:]
    above, below = cells[:-1] - lower, upper - cells[1:]
    of_cell = np.minimum(above, below).clip(min=0)
    of_centroid = np.minimum(centroids - lower, upper - centroids) * placed
    return 16.0**-of_cell * np.interp(of_centroid, _NEAR_EDGE, (1, 0))
