"""Refuse a concrete design that overflowed, and warn of one that amplifies rounding error or noise."""

import warnings

import numpy as np

from .._engine import default_float, quadratic_forms
from .._inputs.options import DesignWarning
from .._lifting.level import Level
from .._variance.coefficients import squared_gain
from .._variance.propagation import finest_covariance_of, squared_kappa, squared_kappas
from .._wavelet.wavelet import Wavelet
from .finishing import round_trip_errors
from .level import Statistics
from .options import Options

# A round trip with a larger relative error gets a warning.
_ROUND_TRIP_LIMIT = 1e-2
# With the default update, a larger kappa_F points to a problem with the grid or the weights.
_HIGH_KAPPA = 2.0
# A user who chose the update may accept more noise, and is warned only of an extreme kappa_F.
_EXTREME_KAPPA = 1e3
# An update that spends every entry on moments is expected to be noisier still.
_EXTREME_IF_NARROW = 1e5
# Rounding errors are random. Over many series the worst is about this many times their root mean square.
_WORST_CASE, _PROBES = 6.0, 8
# Noise variances that differ by more than this factor can be the cause of a high kappa_F.
_UNEQUAL = 1e4


class Review:
    """Collects the noise figures of each level during a design, and reports on the finished wavelet.

    `strict` is for the default update. A user who sets `bandwidth` or `moments` is warned only if kappa_F is extreme.
    """

    def __init__(self, options: Options, strict: bool) -> None:
        self._options, self._strict = options, strict
        self._squared_kappas: list[float] = []
        self._gain = 0.0

    def observe(self, level: Level, fine: Statistics, coarse: Statistics) -> None:
        """Record kappa_F and the threshold gain of a level now, so that the covariances need no second pass."""
        if fine.covariance is None or coarse.covariance is None:
            return
        self._squared_kappas.append(squared_kappa(level, coarse.covariance))
        if self._strict and level.decimated and not level.balance:
            variances = quadratic_forms(level.dual_wavelet, fine.covariance)
            gain = squared_gain(level, variances, quadratic_forms(level.wavelet, fine.gram))
            self._gain = np.maximum(self._gain, np.sqrt(gain))

    def passed(self, w: Wavelet) -> Wavelet:
        """Return `w`, with at most one warning that lists its problems. Raise if its weights overflowed."""
        if complaints := _of_rounding(w, self._options) + self._of_noise(w):
            warnings.warn(" ".join(complaints), DesignWarning, stacklevel=4)
        return w

    def _of_noise(self, w: Wavelet) -> list[str]:
        kappa = np.sqrt(self._squared_kappas or squared_kappas(finest_covariance_of(w), w.per_level)).max()
        narrow = self._options.update == "none" or w.bandwidth == w.moments
        extreme = _EXTREME_IF_NARROW if narrow else _EXTREME_KAPPA
        if not kappa <= (_HIGH_KAPPA if self._strict else extreme):
            meaning = "the coarse levels carry that many times the noise of an orthogonal projection"
            meaning = meaning if np.isfinite(kappa) else "rounding has ruined the design"
            return [f"kappa_F is {kappa:.3g}: {meaning}.", _cause_of(kappa, w, self._options)]
        # A very short series has a high gain because of its ends, which is no fault of the grid.
        if not w.balance and w.size >= 4 * w.order and self._gain > _ruinous_gain(w.order):
            remedy = "Even the weights out" if self._options.basis else "Design with balance=True"
            return [
                f"threshold_gain is {self._gain:.3g}: on this grid the wavelets of a level are nearly dependent, so "
                f"thresholding their details amplifies noise. {remedy} if you change single details."
            ]
        return []


def _cause_of(kappa: float, w: Wavelet, options: Options) -> str:
    """A sentence that names the likeliest cause of a high kappa_F, and its remedy."""
    variances = np.asarray(w.covariance.diagonal)
    ratio = variances.max() / variances[variances > 0].min()
    # Unequal weights can raise kappa_F by about the root of their ratio. Far more than that has another cause.
    if ratio > _UNEQUAL and not 100 * ratio < kappa**2 < np.inf:
        return (
            f"The likely cause is that the weights differ by a factor of {ratio:.1g}, with the least at entry "
            f"{np.argmax(variances)}. Clip them, as in np.maximum(weights, 1e-3 * weights.max()), or drop those points."
        )
    if options.update != "min_variance":
        return f"update={options.update!r} does not limit the noise. Use 'min_variance', or jaxbsw.learn."
    if kappa <= _EXTREME_KAPPA or w.bandwidth < w.moments + 2:
        return (
            f"Raise bandwidth above {w.bandwidth}, ask for fewer moments or a lower order, or improve the update with "
            "jaxbsw.learn."
        )
    return "The likely cause is points that nearly coincide. Merge them, or ask for a lower order or fewer moments."


def _of_rounding(w: Wavelet, options: Options) -> list[str]:
    """The complaints about a round trip of noise. One probe clears most designs, and more measure the doubtful ones."""
    dtype = default_float()
    loss = abs(round_trip_errors(w, dtype, 1)).max()
    if loss > _ROUND_TRIP_LIMIT / 1000:
        loss = _WORST_CASE * np.sqrt((round_trip_errors(w, dtype, _PROBES) ** 2).mean(0).max())
    remedies = ["Design with balance=True"] * (w.decimated and not w.balance) + ["lower the order"]
    remedies = ["ask for fewer moments"] if options.basis else remedies
    remedies += ["merge points that nearly coincide"] + ["turn on x64"] * (dtype == np.float32)
    remedy = f"{', '.join(remedies[:-1])}, or {remedies[-1]}."
    remedy = remedy[0].upper() + remedy[1:]
    if not np.isfinite(loss):
        raise ValueError(f"The grid is too uneven for order {w.order}: the weights overflow {dtype}. {remedy}")
    if loss <= _ROUND_TRIP_LIMIT:
        return []
    return [f"On this grid, a round trip of noise in {dtype} has a relative error of up to {loss:.1g}.", remedy]


def _ruinous_gain(order: int) -> float:
    """The threshold gain that gets a warning. It doubles with each order above 4, as the gain of an even grid does."""
    return 20.0 * 2.0 ** max(order - 4, 0)
