"""The public ways to denoise."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from .._engine import Array, cast, default_float, is_traced, pytree, shown, to_device, to_host, with_original
from .._inputs.labels import check_alignment
from .._inputs.numbers import holds_tracers
from .._inputs.periods import period_digits
from .._series.grids import repeats_on_host
from .._series.reader import (
    Frame,
    check_together,
    for_device,
    for_each_point,
    read_points,
    read_values,
    usable_series,
    warn_if_in_doubt,
)
from .._transforms.thresholding import Mode
from . import batches
from .denoised import Denoised, result
from .options import check_method
from .pilot.method import Method
from .pipeline import PER_SERIES, Pipeline, Smoothed

Rule = Literal["bayes", "universal", "sure", "lasso"]


def denoise(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    axis: int | str = -1,
    *,
    errors: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    order: int | Sequence[int] | None = None,
    rule: Rule | None = None,
    shrink: Mode | None = None,
    threshold: float | None = None,
    robust: bool = False,
    correlated: bool = False,
    period: Any = None,
    balance: bool = False,
    progress: bool | None = None,
) -> Denoised:
    """Estimate the curve behind noisy values `y` at the points `x`, keeping its jumps and peaks.

    Concrete data is checked, worked on in float64 whatever JAX's setting, and returned as NumPy arrays. Under
    `jit`, `vmap` and `grad` the work is in the dtype of the tracers, and bad input gives NaN. Forward-filled
    values and duplicated rows count as one measurement. Values that were interpolated across a gap are ignored, unless
    you state the noise.

    Args:
        x: Numbers, dates or durations in any order, ties included. With the shape of `y`, each series has its
            own points; pad short series with NaN.
        y: The values, with the series along `axis`. NaN and masked entries are missing, and get a fitted value.
            In a batch, a series with under 3 points gets NaN, with a warning.
        weights: Inverse noise variances, up to a common factor. Zero leaves a point out.
        axis: The axis of the series, or the name of that dimension of an xarray.
        errors: Instead of `weights`, error bars: the standard deviation of each point. `sigma` is then 1.
        sigma: The noise level at weight 1, if it is known. By default it is estimated for each series.
        order: 1 suits steps, 2 kinks, and 4 smooth curves. Several are blended by their estimated
            errors. The default is ``(1, 2, 4)``. The lasso takes one B-spline order, by default 2.
        rule: ``"bayes"``, the default, is empirical Bayes shrinkage, finished by an adaptive smoothing spline. The
            others return the wavelet estimate itself at x. ``"universal"`` thresholds at ``sqrt(2 log n)``, and
            ``"sure"`` by Stein's risk estimate on each level. ``"lasso"`` is the l1-penalised least-squares spline in
            a decimated basis, for concrete data only.
        shrink: How ``"universal"`` and ``"sure"`` shrink: by default ``"hard"`` and ``"garrote"``.
        threshold: A threshold of your own for ``"universal"`` or ``"lasso"``, in standard deviations. This or
            `shrink` without a `rule` means ``"universal"``.
        robust: Ignore gross outliers, and report them in ``outliers``. Peaks that are a point or two wide go too.
        correlated: Take the noise to be correlated from each point to the next (AR(1)), and estimate by how much.
        period: Fit one cycle of a curve that repeats after this length, which is a duration if `x` holds times.
        balance: For the lasso, use balanced details as in `design`. From order 3 on that lowers its error.
        progress: Whether to show a progress bar. By default only on a terminal, after two seconds.

    Returns:
        A `Denoised`, which has the fitted `values` in the shape of `y`, and can be called at new points.

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random(500)
        >>> out = jaxbsw.denoise(x, np.sign(x - 0.5) + 0.1 * rng.normal(size=500))
        >>> print(f"{out.sigma:.1f} {out(0.25):.1f} {out(0.75):.1f}")
        0.1 -1.0 1.0
    """
    method = check_method(order, rule, shrink, threshold, robust, correlated, period, balance)
    points = read_points(x, weights, errors, period)
    values = read_values(y, axis, sigma, points.offsets, points.frame)
    batch, frame = values.batch, points.frame
    check_together(points, values, x=x, y=y, weights=weights, errors=errors)
    offsets = batch.moved(points.offsets, "x")
    given = batch.moved(for_each_point(points.weights, batch.size), points.name)

    if is_traced(offsets, given, values.rows, values.levels, points.period):
        _require_compilable(method)
        offsets = for_device(x, points, lambda array: batch.moved(array, "x"))
        found = batches.each_grid(offsets, given, values.rows, values.levels, points.period, method=method)
        if found.last.size == 1:
            found = found._replace(sites=found.sites.reshape(-1), last=found.last.reshape(()))
    else:
        with shown("denoise", progress):
            found = _on_host(offsets, given, values.rows, values.levels, points.period, method, points.name)
    return result(found, values, method.orders, period_digits(points.period), frame.origin, offsets, given)


def _on_host(
    points: Array, weights: Array, values: Array, levels: Any, period: Any, method: Method, name: str
) -> Smoothed:
    shape = values.shape[:-1]
    points, weights, values = (part.reshape(-1, values.shape[-1]) for part in (points, weights, values))
    missing, levels = np.isnan(np.asarray(values)), None if levels is None else levels.ravel()
    weights = np.where(missing, 0, weights) if missing.any() else weights
    with np.errstate(all="ignore"):  # a basis that overflows on this grid gets no weight in the blend
        usable = usable_series(np.asarray(points), np.asarray(weights), period, name, shape)
        # A series that cannot be used borrows the place of one that can, and is then blanked.
        rows = slice(None) if usable.all() else np.where(usable, np.arange(len(usable)), np.argmax(usable))
        points, weights = (part[rows] if len(part) > 1 else part for part in (points, weights))
        values, levels = values[rows], None if levels is None else levels[rows]
        repeats = repeats_on_host(points, weights, values, levels, period)
        found = batches.on_host(points, weights, values, levels, period, method, repeats)
    _check_finite(found)
    warn_if_in_doubt(repeats, shape, "sigma", stacklevel=4)
    for field in PER_SERIES if not usable.all() else ():
        blanked = np.array(getattr(found, field))
        blanked[~usable] = False if blanked.dtype == bool else np.nan
        found = found._replace(**{field: blanked})
    return found


@pytree
class Denoiser:
    """`denoise` with the design for one grid done. It is a pytree, made by `design_denoiser`."""

    _pipeline: Pipeline
    _offsets: Float[Array, " points"]
    _frame: Frame
    _period_digits: Float[Array, "... 3"] | None

    def __call__(
        self, y: ArrayLike, axis: int | str = -1, *, sigma: ArrayLike | None = None, progress: bool | None = None
    ) -> Denoised:
        """Denoise one series or a batch, also under `jit`, `vmap` and `grad`. Only points of weight 0 may be NaN.

        Values that repeat a measurement take a design of their own. Under `jit` that cannot be, so there a series that
        is mostly held or filled gets NaN, and other copies count as measurements. `denoise` has no such limit.

        Args:
            y: The values, with one for each point of the design along `axis`.
            axis: The axis of the series. This and the other options are those of `denoise`.

        Returns:
            A `Denoised`.
        """
        method, traced = self._pipeline.method, is_traced(self, sigma) or holds_tracers(y)
        own = self if traced or method.rule == "lasso" else to_host(self)
        pipeline, values = own._pipeline, read_values(y, axis, sigma, own._offsets, own._frame)
        if traced:
            _require_compilable(method)
            found = batches.apply_traced(pipeline, own._offsets, values.rows, values.levels)
        else:
            rows = np.asarray(values.rows).reshape(-1, values.batch.size)
            if np.isnan(rows[:, pipeline.sites.share > 0]).any():
                raise ValueError(
                    "y has missing values that this design counts on. Give them weight 0, or call denoise."
                )
            grid = np.asarray(own._offsets)[None], np.asarray(pipeline.weights)[None]
            levels = None if values.levels is None else values.levels.ravel()
            with np.errstate(all="ignore"), shown("denoise", progress):
                repeats = repeats_on_host(*grid, rows, levels, pipeline.period)
                found = batches.on_host(*grid, rows, levels, pipeline.period, method, repeats, pipeline)
            _check_finite(found)
            warn_if_in_doubt(repeats, values.batch.series, "sigma", stacklevel=3)
        return result(
            found, values, method.orders, own._period_digits, own._frame.origin, own._offsets, pipeline.sites.share
        )

    def __repr__(self) -> str:
        method = getattr(self._pipeline, "method", None)  # JAX fills pytrees with placeholders, and prints them
        return f"Denoiser(orders={method.orders}, rule={method.rule!r})" if method else "Denoiser()"


def design_denoiser(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    errors: ArrayLike | None = None,
    order: int | Sequence[int] | None = None,
    rule: Rule | None = None,
    shrink: Mode | None = None,
    threshold: float | None = None,
    robust: bool = False,
    correlated: bool = False,
    period: Any = None,
    balance: bool = False,
    progress: bool | None = None,
) -> Denoiser:
    """Do the work of `denoise` that depends on the points alone, so that many series can share it.

    Args:
        x: Numbers, dates or durations of shape ``(n,)``, in any order.
        weights: Inverse noise variances of shape ``(n,)``. This and the other options are those of `denoise`.

    Returns:
        A `Denoiser`, to be called on values at these points.

    Examples:
        >>> denoiser = jaxbsw.design_denoiser(np.arange(40.0) ** 1.5, order=2)
        >>> jax.eval_shape(lambda y: denoiser(y).values, np.ones((3, 40))).shape
        (3, 40)
    """
    method = check_method(order, rule, shrink, threshold, robust, correlated, period, balance)
    check_alignment(0, 1, x=x, weights=weights, errors=errors)
    offsets, given, length, frame, name = points = read_points(x, weights, errors, period)
    if offsets.ndim != 1 or not offsets.size:
        raise ValueError(
            f"x must have one axis with points on it, not shape {offsets.shape}. For many grids, use denoise."
        )
    given = for_each_point(given, len(offsets))
    if given.shape != offsets.shape:
        raise ValueError(f"{name} must have the shape of x, {offsets.shape}, not {given.shape}.")
    if is_traced(offsets, given, length):
        _require_compilable(method)
        pipeline = batches.design_traced(for_device(x, points, lambda array: array), given, length, method=method)
        return Denoiser(pipeline, offsets, frame, period_digits(length))
    with np.errstate(all="ignore"), shown("design", progress):
        usable_series(np.asarray(offsets)[None], np.asarray(given)[None], length, name, ())
        frame = dataclasses.replace(frame, deviation=np.asarray(frame.deviation))
        denoiser = Denoiser(Pipeline.of(offsets, given, length, method), offsets, frame, period_digits(length))
        if method.rule == "lasso":
            return denoiser
        return with_original(to_device(cast(denoiser, default_float())), denoiser)


def _require_compilable(method: Method) -> None:
    if method.rule == "lasso":
        raise ValueError("rule='lasso' iterates until it converges, so it needs concrete data. Call it outside jit.")


def _check_finite(found: Smoothed) -> None:
    if not all(np.isfinite(np.asarray(part)).all() for part in (found.sigma, found.pieces[:, :4])):
        raise ValueError(
            "The fit overflowed: the gaps in x or the weights span too many orders of magnitude. Try order=1."
        )
