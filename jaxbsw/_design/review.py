"""Refuse a concrete design that overflowed, and warn of one that amplifies rounding error or noise."""

import warnings

import numpy as np

from .._algebra.backend import default_float
from .._algebra.band import Band
from .._inputs.options import DesignWarning
from .._lifting.level import Level
from .._variance.propagation import forms, squared_gain, squared_kappa
from .._wavelet.wavelet import Wavelet
from .finishing import round_trip_errors

_ROUND_TRIP_LIMIT, _KAPPA_LIMIT = 1e-2, 2.0
# Rounding errors are random. Over many series the worst is about this many times their root mean square.
_WORST_CASE, _PROBES = 6.0, 8


class Review:
    """It judges the noise if it has watched the levels being designed."""

    def __init__(self) -> None:
        self._kappa, self._gain = 0.0, 0.0

    def watch(self, level: Level, gram: Band, fine: Band, coarse: Band) -> None:
        gain = squared_gain(level, forms(level.bare_dual_wavelet, fine), forms(level.wavelet, gram))
        self._kappa = np.maximum(self._kappa, np.sqrt(squared_kappa(level, coarse)))
        self._gain = np.maximum(self._gain, np.sqrt(gain))

    def passed(self, w: Wavelet) -> Wavelet:
        """The same NumPy wavelet, unless it is refused."""
        _review_rounding(w)
        _review_noise(w, self._kappa, self._gain)
        return w


def _review_rounding(w: Wavelet) -> None:
    dtype = default_float()
    loss = abs(round_trip_errors(w, dtype, 1)).max()
    if loss > _ROUND_TRIP_LIMIT / 1000:
        loss = _WORST_CASE * np.sqrt((round_trip_errors(w, dtype, _PROBES) ** 2).mean(0).max())
    remedies = ["Design with balance=True"] * (w.decimated and not w.balance) + ["lower the order"]
    remedies += ["merge points that nearly coincide"] + ["turn on x64"] * (dtype == np.float32)
    remedy = f"{', '.join(remedies[:-1])}, or {remedies[-1]}."
    remedy = remedy[0].upper() + remedy[1:]
    if not np.isfinite(loss):
        raise ValueError(f"The grid is too uneven for order {w.order}: the weights overflow {dtype}. {remedy}")
    if loss > _ROUND_TRIP_LIMIT:
        _warn(f"On this grid, a round trip of noise in {dtype} has a relative error of up to {loss:.1g}. {remedy}")


def _review_noise(w: Wavelet, kappa: float, gain: float) -> None:
    judged = w.decimated and not w.balance and w.size >= 4 * w.order  # on fewer points, the ends decide the gain
    if not kappa <= _KAPPA_LIMIT:
        _warn(
            f"kappa_F is {kappa:.3g}: the coarse levels carry that many times the noise of an orthogonal "
            f"projection. Raise bandwidth above {w.bandwidth}, ask for fewer moments or a lower order, or "
            "improve the update with jaxbsw.learn."
        )
    elif judged and gain > _ruinous_gain(w.order):
        _warn(
            f"threshold_gain is {gain:.3g}: on this grid the wavelets of a level are nearly dependent, so "
            "thresholding their details amplifies noise. Design with balance=True if you change single details."
        )


def _ruinous_gain(order: int) -> float:
    """From order 5 on, an even grid's gain doubles with the order. That is no fault of the grid."""
    return 20.0 * 2.0 ** max(order - 4, 0)


def _warn(message: str) -> None:
    warnings.warn(message, DesignWarning, stacklevel=6)
