"""From the cells of a fitted spectrum to the bands that were asked for, with their intervals."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import pytree, static
from .._inputs.options import normal_quantile
from .responses import CELLS_PER_OCTAVE
from .spectrum import Spectrum

Bands = Float[np.ndarray, "*series bands"]

# As the standard error of a band's logarithm passes these, the band may well be empty.
_UNSURE = (0.5, 0.9)
# From this standard error on it is the variance itself, and not its logarithm, whose error is about normal.
_LINEAR = 1.5
# A peak is what a cell has beyond twice the geometric mean of the cells that lie so far to its sides.
_FLANK = 2 * CELLS_PER_OCTAVE


@pytree
class VarianceByScale:
    """The variance of each series in bands of frequency, and the slope of its spectrum.

    Numbers are plain arrays. Variances are in the square of the unit of y.

    Attributes:
        edges: The increasing frequencies that bound the bands, in cycles per unit of x, or per second for times.
        variance: The variance of the signal in each band, of shape ``(*series, bands)``. It is NaN for a band that
            reaches below one cycle in the record, or above half a cycle in the shortest gap.
        noise: For each series, the variance of the white noise. With `errors` it is their mean square.
        slope: For each series, b in the spectrum proportional to ``f ** -b`` that fits best. It is NaN if noise alone
            explains the data as well.
        slope_error: The standard error of `slope`, if the spectrum is such a power law.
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

    def __repr__(self) -> str:
        return f"VarianceByScale(shape={np.shape(self.variance)}, slope={self.slope}, noise={self.noise})"


class InBands(NamedTuple):
    """The standard error of the logarithm, and how much a narrow peak nearby may have added or taken."""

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

    logs = np.pad(np.log(variances), _FLANK, "reflect", reflect_type="odd")
    peaks = np.maximum(variances - 2 * np.exp((logs[: -2 * _FLANK] + logs[2 * _FLANK :]) / 2), 0)
    return InBands(variance, log_error, ((1 - inside) * 16.0 ** np.minimum(overlaps, 0)) @ peaks)
