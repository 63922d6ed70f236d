"""The result of denoising."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, cast, compiled, is_traced, pytree, static, to_host
from .._checks import integer
from .curve import interpolate
from .series import Batch, Origin
from .smoother import Smoothed


@pytree
class Denoised:
    """A fitted curve for each series. It is a pytree; call it to evaluate the curves.

    Attributes:
        values: The fit at x, in the order and the shape of y. Missing points have a value too.
        sigma: For each series, the standard deviation of the noise at weight 1.
        orders: The orders of the wavelets that were used.
        blend: For each series, the weight of each of `orders`.
        thresholds: For each series, order and level (finest first), the threshold in standard deviations of
            a detail. Under the ``"bayes"`` rule it is where signal and noise are equally likely.
    """

    values: Array
    sigma: Array
    blend: Array
    thresholds: Array
    _fitted: Array
    _sites: Array
    _last: Array
    orders: tuple[int, ...] = static()
    _batch: Batch = static()
    _origin: Origin = static()

    @classmethod
    def _of(cls, found: Smoothed, orders: tuple[int, ...], batch: Batch, origin: Origin) -> "Denoised":
        values = batch.restore(found.values, found.values.shape[-1:])
        summaries = (
            part.reshape(batch.series + part.shape[1:]) for part in (found.sigma, found.blend, found.thresholds)
        )
        sigma, blend, thresholds = summaries
        return cls(values, sigma[()], blend, thresholds, found.fitted, found.sites, found.last, orders, batch, origin)

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Any:
        """The curve, or a derivative of it, at new points. Their shape replaces the axis of the series.

        Between two data points the curve is a cubic that stays between their fitted values, with a continuous
        slope. Outside the data it keeps its end values. On dates, derivatives are per second.
        """
        derivative, points = integer(derivative, "derivative", 0), self._origin.remove(x)
        # A result that came out of vmap has gained leading axes.
        mapped = self.values.shape[: self.values.ndim - len(self._batch.shape)]
        batch = Batch(self.values.shape, self._batch.axis + len(mapped))
        curve = self._sites, self._fitted, self._last
        if is_traced(curve, points):
            rows = _evaluate_traced(
                *cast(curve[:2], self._fitted.dtype), self._last, points.ravel(), derivative=derivative
            )
        else:
            rows = _evaluate(*to_host(curve), np.ravel(points), derivative).astype(self.values.dtype)
        return batch.restore(rows, np.shape(points))[()]

    def spline(self) -> Any:
        """The curve as SciPy's `PchipInterpolator`, which gives NaN outside the data.

        Dates become POSIX seconds. If the series have different points, take one at a time.
        """
        from scipy.interpolate import PchipInterpolator  # slow to import, and needed nowhere else

        if is_traced(self) or self._sites.ndim > 1:
            raise ValueError("A SciPy spline needs concrete series on one set of points. Denoise the series alone.")
        count = int(self._last) + 1
        fitted = self._batch.restore(to_host(self._fitted)[:, :count], (count,))
        sites = to_host(self._sites)[:count] + float(self._origin.value)
        return PchipInterpolator(sites, fitted, axis=self._batch.axis, extrapolate=False)

    def __repr__(self) -> str:
        return f"Denoised(shape={self._batch.shape}, sigma={self.sigma}, orders={self.orders}, blend={self.blend})"


def _evaluate(sites: Array, fitted: Array, last: Array, x: Array, derivative: int) -> Array:
    size = fitted.shape[-1]
    if sites.ndim > 1:
        repeats = fitted.size // sites.size
        sites, last = (sites.reshape(-1, size).repeat(repeats, axis=0), last.reshape(-1, 1).repeat(repeats, axis=0))
    return interpolate(sites, fitted.reshape(-1, size), last, x, derivative)


_evaluate_traced = compiled(_evaluate, ["derivative"])
