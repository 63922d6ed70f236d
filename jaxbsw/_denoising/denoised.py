"""The result of denoising."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._engine import (
    Array,
    cast,
    compiled,
    default_float,
    digits,
    is_traced,
    namespace,
    pytree,
    shard_by_shard,
    static,
    to_host,
)
from .._inputs.batch import Batch
from .._inputs.labels import relabel
from .._inputs.options import integer, normal_quantile
from .._inputs.periods import folded_into, within_few_periods
from .._inputs.positions import Origin
from .._inputs.units import comparable
from .._series.reader import Values
from .pipeline import Smoothed
from .smoothing.cubics import deviation, evaluate, locate


@pytree
class Denoised:
    """A fitted curve for each series. It is a pytree; call it to evaluate the curves.

    Numbers are plain arrays in the unit of y. `like` puts units and labels back.

    Attributes:
        values: The fit at x, in the order and the shape of y. Missing points have a value too.
        sigma: For each series, the standard deviation of the noise at weight 1. If that changes along the series, it
            is the typical one.
        outliers: In the shape of y, the points that ``robust=True`` ignored.
        repeated: In the shape of y, the points that were left out as copies of a measurement or as a filled gap. It is
            `None` in a pickle from before version 0.4, which did not record them.
        correlation: For each series, that of the noise at neighbouring points. It is 0 without ``correlated=True``.
        orders: The orders of the wavelets that were used.
        blend: For each series, the weight of each of `orders`.
        thresholds: For each series, order and level (finest first), the threshold in standard deviations of
            a detail. Under the ``"bayes"`` rule it is where signal and noise are equally likely.
    """

    values: Any
    sigma: Any
    outliers: Bool[Array, "..."]
    repeated: Bool[Array, "..."] | None
    correlation: Any
    blend: Float[Array, "*series orders"]
    thresholds: Float[Array, "*series orders levels"]
    _pieces: Float[Array, "*series parts sites"]
    _sites: Float[Array, "... sites"]
    _last: Int[Array, "..."]
    _period_digits: Float[Array, "... 3"] | None
    _origin: Origin
    _end: Float[Array, "*series"] | None
    orders: tuple[int, ...] = static()
    _batch: Batch = static()
    _unit: Any = static()

    def __call__(self, x: ArrayLike, derivative: int = 0) -> Any:
        """The curve, or a derivative of it, at new points.

        The curve is a cubic spline. It crosses a jump in a straight line between the two points beside it. Outside
        the data it keeps its end values. On dates, derivatives are per second, and else per unit of the x that was
        denoised.

        Args:
            x: Positions of any shape, of the kind that was denoised.
            derivative: Its order, or 0 for the curve itself.

        Returns:
            An array in which the shape of `x` replaces the axis of the series.
        """
        return self._at(x, integer(derivative, "derivative", 0))

    def interval(self, x: ArrayLike, level: float = 0.95) -> tuple[Any, Any]:
        """A band around the curve at new points, which is wider in gaps and beyond the ends.

        It is for the curve, not for new noisy values. It holds the true curve at about the fraction `level` of
        the points, on average along the series.

        Args:
            x: Positions of any shape, of the kind that was denoised.
            level: The coverage, between 0 and 1.

        Returns:
            ``(low, high)``, each of the shape that a call at `x` gives.
        """
        middle, half = self._at(x, 0), normal_quantile(level) * self._at(x, None)
        return middle - half, middle + half

    def like(self, y: Any) -> Any:
        """`values` as the kind of object that `y` is, with its index, coordinates, name or unit.

        Args:
            y: The container that was denoised, or one with its shape and labels.

        Returns:
            A new container of that kind.

        Examples:
            >>> import pandas as pd
            >>> y = pd.Series([0.0, 2.0, np.nan, 8.0], index=[0, 1, 3, 4], name="flux")
            >>> jaxbsw.denoise(y.index, y).like(y).round(6).to_dict()
            {0: 0.0, 1: 2.0, 3: 6.0, 4: 8.0}
        """
        if is_traced(self.values):
            return self.values
        found = relabel(np.array(self.values), self._unit, y)
        if labelled := vars(self).get("labelled"):
            labelled.check(y, self._origin)
        return found

    def spline(self) -> Any:
        """The curve as SciPy's `PPoly`, which gives NaN outside the data, unless there is a period.

        Dates become POSIX seconds, and the spline takes either. If the series have different points, take one at a
        time.

        Returns:
            A `scipy.interpolate.PPoly`, whose axis is that of the series.
        """
        from . import scipy_spline

        if is_traced(self) or self._sites.ndim > 1 or self.values.shape != self._batch.shape:
            raise ValueError("A SciPy spline needs concrete series on one set of points. Denoise the series alone.")
        (sites, pieces), origin = map(np.asarray, to_host((self._sites, self._pieces))), to_host(self._origin)
        count = int(self._last) + 1
        breaks, powers = scipy_spline.coefficients(sites[:count], pieces.reshape(-1, *pieces.shape[-2:])[..., :count])
        end = -np.inf if self._end is None or self._period_digits is not None else float(np.max(self._end))
        if 0 < end - breaks[-1] < 1e-6 * (breaks[-1] - breaks[-2]):  # the last points tie, but for rounding
            breaks[-1] = end
        elif end > breaks[-1]:  # the last points are copies, over which the curve keeps its end value
            level = np.outer([0, 0, 0, 1], pieces[..., 0, count - 1])[..., None]
            breaks, powers = np.r_[breaks, end], np.concatenate([powers, level], axis=-1)
        shaped = np.stack([self._batch.restore(part, part.shape[-1:]) for part in powers])
        return scipy_spline.spline(breaks, shaped, self._batch.axis, origin, self._period_digits is not None)

    def _at(self, x: Any, derivative: int | None) -> Any:
        """A derivative, or for `None` the standard deviation."""
        # A result that came out of vmap has gained leading axes.
        mapped = self.values.shape[: self.values.ndim - len(self._batch.shape)]
        batch, positions = Batch(self.values.shape, self._batch.axis + len(mapped)), self._origin.read(x)
        shape, positions = positions.shape[:-1], positions.reshape(-1, 3)
        origin = Origin(self._origin.parts[..., None, :])
        positions = positions[(None,) * len(mapped)]
        if self._period_digits is None:
            period, points = None, origin.offsets(positions)
        else:
            period = digits.join(self._period_digits)
            points = within_few_periods(positions, origin, self._period_digits[..., None, :])
        curve = self._sites, self._last, period, points, self._pieces
        if is_traced(curve):
            rows = _evaluate_traced(*cast(curve, min(self._pieces.dtype, default_float())), derivative=derivative)
        else:
            with np.errstate(invalid="ignore"):
                rows = _evaluate(*to_host(curve), derivative=derivative).astype(self.values.dtype)
        return batch.restore(rows, shape)[()]

    def __repr__(self) -> str:
        return f"Denoised(shape={self._batch.shape}, sigma={self.sigma}, orders={self.orders}, blend={self.blend})"


def result(
    found: Smoothed, given: Values, orders: tuple[int, ...], period: Any, origin: Origin, x: Array, weights: Array
) -> Denoised:
    """`found` has the series along its leading axes, or flattened into one. `period` is in digits.

    `x` and `weights` are those of the points as given, copies included.
    """
    batch = given.batch
    found = found._replace(sigma=(found.sigma / given.deviation).astype(found.sigma.dtype))
    if given.single and isinstance(found.values, np.ndarray):
        found = found._replace(values=found.values.astype(np.float32))

    def shaped(part: Array, own: int) -> Array:
        return part.reshape(batch.series + part.shape[part.ndim - own :])

    shared, xp = found.sites.ndim == 1, namespace(x, weights, given.rows)
    absent = xp.isnan(given.rows) | xp.broadcast_to(~(weights > 0), given.rows.shape)
    out = Denoised(
        values=batch.restore(found.values, found.values.shape[-1:]),
        sigma=shaped(found.sigma, 0)[()],
        outliers=batch.restore(found.outliers, found.outliers.shape[-1:]),
        repeated=batch.restore(found.repeated, found.repeated.shape[-1:]),
        correlation=shaped(found.correlation, 0)[()],
        blend=shaped(found.blend, 1),
        thresholds=shaped(found.thresholds, 2),
        _pieces=shaped(found.pieces, 2),
        _sites=found.sites if shared else shaped(found.sites, 1),
        _last=found.last if shared else shaped(found.last, 0),
        _period_digits=period,
        _origin=origin,
        _end=xp.asarray(xp.where(absent, -np.inf, xp.broadcast_to(x, absent.shape)).max(-1)),
        orders=orders,
        _batch=batch,
        _unit=comparable(given.unit),
    )
    vars(out)["labelled"] = given.labelled  # for the check in `like`, and no part of the pytree
    return out


def _evaluate(sites: Array, last: Array, period: Any, x: Array, pieces: Array, derivative: int | None) -> Any:
    """The arrays have the leading axes of `pieces`, or only the first few of them, or none."""
    xp, series = namespace(sites, x, pieces), pieces.shape[:-2]

    def broadcast(part: Array, own: int) -> Array:
        tail = part.shape[part.ndim - own :]
        lead = part.shape[: part.ndim - own] + (1,) * (len(series) + own - part.ndim)
        return xp.broadcast_to(part.reshape(lead + tail), series + tail)

    given = {"sites": sites, "last": last[..., None], "x": x} | (
        {} if period is None else {"period": period[..., None]}
    )
    shared = {name: part[None] for name, part in given.items() if part.ndim == 1}
    batched = {name: broadcast(part, 1) for name, part in given.items() if part.ndim > 1}

    def rows(shared: dict[str, Array], batched: tuple[dict[str, Array], Array]) -> Array:
        own, pieces = batched
        a = shared | {name: part.reshape(-1, part.shape[-1]) for name, part in own.items()}
        points = a["x"] if period is None else folded_into(a["x"], a["sites"][:, :1], a["period"])
        grids = xp.broadcast_arrays(a["sites"], points[:, :1])[0]
        at = locate(grids, pieces.reshape(-1, *pieces.shape[-2:]), a["last"], points)
        found = deviation(at) if derivative is None else evaluate(at, derivative)
        return found.reshape(*pieces.shape[:-2], points.shape[-1])

    return rows(shared, (batched, pieces)) if xp is np else shard_by_shard(rows, shared, (batched, pieces), len(series))


_evaluate_traced = compiled(_evaluate, ["derivative"])
