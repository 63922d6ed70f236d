"""The paper's penalised spline: weighted least squares with an l1 penalty on the wavelet coefficients."""

import warnings

import numpy as np
import scipy.sparse

from ..._design.balance import FIXED_BLOCK
from ..._design.construct import construct
from ..._design.options import Options
from ..._engine import Array, Band, safe_divide, safe_sqrt
from ..._inputs.positions import Origin, Points
from ..._lifting.family import family_named
from ..._series.sites import Sites
from ..._transforms.thresholding import shrink
from ..._variance.coefficients import squared_norms
from ..._wavelet.matrices import matrices_of
from .basis import level_count
from .method import Estimate, Method
from .rules import universal_threshold

_MAX_STEPS = 20_000
_TOLERANCE = 1e-7


class Lasso:
    """Minimise ``sum(weights * (y - spline) ** 2) / 2 + threshold * sum(norm(wavelet) * abs(detail))`` by FISTA."""

    def __init__(self, sites: Sites, method: Method) -> None:
        (order,) = method.orders
        options = Options(
            family=family_named("bspline", order),
            levels=level_count(len(sites.positions)),
            bandwidth=order + 4,
            moments=min(order, 2),
            update="min_variance",
            measure="samples",
            prefilter="local",
            balance=FIXED_BLOCK * method.balance,
        )
        points = Points(sites.positions, sites.last, Origin.at(0))
        w = construct(points, Band.diagonal_of(safe_divide(1, sites.weights)), options)
        self._matrices, self._root_weights = matrices_of(w), np.sqrt(sites.weights)[:, None]
        norms = w.transform.layout.listed(*squared_norms(w))
        self._splits = np.cumsum([len(part) for part in norms])[:-1]
        self._scales = safe_divide(1, safe_sqrt(np.concatenate(norms)))[:, None]
        self._adjoints = [scipy.sparse.vstack([h.T, g.T], "csr") for h, g in zip(*self._matrices[:2], strict=True)]
        # Half the universal threshold: at the whole of it, the bias of soft shrinkage outweighs the noise.
        half = universal_threshold(np.asarray(len(sites.positions))) / 2
        self._threshold = float(half if method.threshold is None else method.threshold)
        probe = np.random.default_rng(0).normal(size=self._scales.shape)
        for _ in range(50):
            probe = self._adjoint(self._synthesise(probe / np.linalg.norm(probe)))
        self._rate = 1 / (1.1 * np.linalg.norm(probe))

    def _synthesise(self, coefficients: Array) -> Array:
        """From coefficients of unit-norm basis functions, one column for each series, to whitened samples."""
        spline, *details = np.split(coefficients * self._scales, self._splits)
        for h, g, part in zip(self._matrices.refinement[::-1], self._matrices.wavelet[::-1], details, strict=True):
            spline = h @ spline + g @ part
        return self._root_weights * (self._matrices.collocation @ spline)

    def _adjoint(self, samples: Array) -> Array:
        coarse, parts = self._matrices.collocation.T @ (self._root_weights * samples), []
        for adjoint, h in zip(self._adjoints, self._matrices.refinement, strict=True):
            coarse, details = np.split(adjoint @ coarse, [h.shape[1]])
            parts.append(details)
        return np.concatenate([coarse, *parts[::-1]]) * self._scales

    def __call__(self, y: Array, profile: Array | None) -> Estimate:
        """The noise `profile` plays no part: the weights alone define the problem."""
        target = self._root_weights * y.T
        penalty = self._threshold * self._rate * (np.arange(len(self._scales)) >= self._splits[0])[:, None]
        current: Array = np.zeros((len(self._scales), len(y)))
        ahead = current
        age, tolerance = np.zeros(len(y)), _TOLERANCE * np.maximum(1, 1e-3 * abs(target).max(0))
        for _ in range(_MAX_STEPS):
            new = shrink(ahead + self._rate * self._adjoint(target - self._synthesise(ahead)), penalty, "soft")
            if (np.abs(new - ahead).max(0) <= self._rate * tolerance).all():
                break
            # Momentum starts again where it points uphill.
            age = np.where(((ahead - new) * (new - current)).sum(0) > 0, 0, age + 1)
            current, ahead = new, new + age / (age + 3) * (new - current)
        else:
            advice = "Pass balance=True, or lower the order: on this grid its wavelets are nearly dependent."
            warnings.warn(f"The lasso has not converged in {_MAX_STEPS} steps. {advice}", RuntimeWarning, stacklevel=2)
        thresholds = np.full((len(y), 1, len(self._splits)), self._threshold)
        return Estimate((self._synthesise(new) / self._root_weights).T, thresholds, np.ones((len(y), 1)))
