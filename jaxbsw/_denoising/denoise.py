"""The public ways to denoise."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, cast, default_float, is_traced, pytree, static, to_device, to_host, with_original
from .._inputs.labels import check_against, check_alignment, labels_of
from .._inputs.numbers import unit_of
from .._inputs.options import check_order, choice, integer
from .._inputs.positions import Origin, as_positions
from .._inputs.units import convert
from .._pilot.method import Method
from .._transforms.thresholding import MODES, Mode
from . import batches
from .denoised import Denoised, result
from .pipeline import PER_SERIES, Pipeline, Smoothed
from .reader import Batch, point_weights, read_period, read_values, usable_series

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
) -> Denoised:
    """Estimate the curve behind noisy values `y` at the points `x`, keeping its jumps and peaks.

    Concrete data is checked, worked on in float64 whatever JAX's setting, and returned as NumPy arrays. Under
    `jit`, `vmap` and `grad` the work is in the dtype of the tracers, and bad input gives NaN.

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

    Examples:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random(500)
        >>> out = jaxbsw.denoise(x, np.sign(x - 0.5) + 0.1 * rng.normal(size=500))
        >>> print(f"{out.sigma:.1f} {out(0.25):.1f} {out(0.75):.1f}")
        0.1 -1.0 1.0
    """
    method = _check_method(order, rule, shrink, threshold, robust, correlated, period, balance)
    (points, origin), values, unit = as_positions(x, "x", centre=True), read_values(y), unit_of(y)
    batch, length = Batch.of(y, values, axis), read_period(period, origin)
    check_alignment(batch.axis, values.ndim, x=x, y=y, weights=weights, errors=errors)
    given, deviation, name = point_weights(weights, errors, batch.size, unit)
    values, points, given = batch.moved(values, "y"), batch.moved(points, "x"), batch.moved(given, name)
    levels = _known_levels(batch, sigma, unit, errors is not None, deviation)

    if is_traced(points, values, given, levels, length):
        _require_compilable(method)
        found = batches.each_grid(points, given, values, levels, length, method=method)
        if found.last.size == 1:
            found = found._replace(sites=found.sites.reshape(-1), last=found.last.reshape(()))
    else:
        found = _on_host(points, given, values, levels, length, method, name)
    return result(_finished(found, y, deviation), method.orders, batch, length, origin, unit)


def _on_host(
    points: Array, weights: Array, values: Array, levels: Any, period: Any, method: Method, name: str
) -> Smoothed:
    shape = values.shape[:-1]
    points, weights, values = (part.reshape(-1, values.shape[-1]) for part in (points, weights, values))
    missing, levels = np.isnan(values), None if levels is None else levels.ravel()
    weights = np.where(missing, 0, weights) if missing.any() else weights
    with np.errstate(all="ignore"):  # a basis that overflows on this grid gets no weight in the blend
        usable = usable_series(np.asarray(points), np.asarray(weights), period, name, shape)
        # A series that cannot be used borrows the place of one that can, and is then blanked.
        rows = slice(None) if usable.all() else np.where(usable, np.arange(len(usable)), np.argmax(usable))
        points, weights = (part[rows] if len(part) > 1 else part for part in (points, weights))
        found = batches.on_host(points, weights, values[rows], None if levels is None else levels[rows], period, method)
    _check_finite(found)
    for field in PER_SERIES if not usable.all() else ():
        blanked = np.array(getattr(found, field))
        blanked[~usable] = False if field == "outliers" else np.nan
        found = found._replace(**{field: blanked})
    return found


@pytree
class Denoiser:
    """`denoise` with the design for one grid done. It is a pytree, made by `design_denoiser`."""

    _pipeline: Pipeline
    _origin: Origin
    _deviation: Any
    _has_errors: bool = static()
    _unit: Any = static()

    def __call__(self, y: ArrayLike, axis: int | str = -1, *, sigma: ArrayLike | None = None) -> Denoised:
        """Denoise one series or a batch, also under `jit`, `vmap` and `grad`. Only points of weight 0 may be NaN."""
        values, unit = read_values(y), unit_of(y)
        batch, method = Batch.of(y, values, axis), self._pipeline.method
        batch.moved(self._pipeline.x, "x")
        values, traced = batch.moved(values, "y"), is_traced(self, values, sigma)
        own = self if traced or method.rule == "lasso" else to_host(self)
        pipeline, deviation = own._pipeline, own._deviation
        if self._unit is not None and unit is not None:
            deviation = deviation * convert(np.ones(()), self._unit, unit, "errors", difference=True)
        levels = _known_levels(batch, sigma, unit, self._has_errors, deviation)
        if traced:
            _require_compilable(method)
            found = batches.apply_traced(pipeline, values, levels)
        else:
            check_against(y, "y", batch.axis, np.asarray(pipeline.x), own._origin, vars(self).get("labels"))
            rows = values.reshape(-1, batch.size)
            if np.isnan(rows[:, pipeline.sites.share > 0]).any():
                raise ValueError(
                    "y has missing values that this design counts on. Give them weight 0, or call denoise."
                )
            with np.errstate(all="ignore"):
                found = batches.in_chunks(pipeline, rows, None if levels is None else levels.ravel())
            _check_finite(found)
        return result(_finished(found, y, deviation), method.orders, batch, pipeline.period, own._origin, unit)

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
) -> Denoiser:
    """Do the work of `denoise` that depends on the points alone. The arguments are those of `denoise`.

    Examples:
        >>> denoiser = jaxbsw.design_denoiser(np.arange(40.0) ** 1.5, order=2)
        >>> jax.eval_shape(lambda y: denoiser(y).values, np.ones((3, 40))).shape
        (3, 40)
    """
    method = _check_method(order, rule, shrink, threshold, robust, correlated, period, balance)
    check_alignment(0, 1, x=x, weights=weights, errors=errors)
    points, origin = as_positions(x, "x", centre=True)
    if points.ndim != 1 or not points.size:
        raise ValueError(
            f"x must have one axis with points on it, not shape {points.shape}. For many grids, use denoise."
        )
    length, unit = read_period(period, origin), None if errors is None else unit_of(errors)
    given, deviation, name = point_weights(weights, errors, len(points), unit)
    if given.shape != points.shape:
        raise ValueError(f"{name} must have the shape of x, {points.shape}, not {given.shape}.")
    if is_traced(points, given, length):
        _require_compilable(method)
        return Denoiser(
            batches.design_traced(points, given, length, method=method), origin, deviation, errors is not None, unit
        )
    with np.errstate(all="ignore"):
        usable_series(np.asarray(points)[None], np.asarray(given)[None], length, name, ())
        denoiser = Denoiser(
            Pipeline.of(points, given, length, method), origin, np.asarray(deviation), errors is not None, unit
        )
        if method.rule != "lasso":
            denoiser = with_original(to_device(cast(denoiser, default_float())), denoiser)
    # Like the original, the labels of x are no part of the pytree.
    vars(denoiser)["labels"] = next(iter(labels_of(x)), None)
    return denoiser


def _check_method(
    order: Any, rule: Any, shrink: Any, threshold: Any, robust: Any, correlated: Any, period: Any, balance: Any
) -> Method:
    for name, flag in (("robust", robust), ("correlated", correlated), ("balance", balance)):
        choice(bool(flag) if isinstance(flag, np.bool_) else flag, name, (True, False))
    if rule is None:
        rule = "bayes" if shrink is None and threshold is None else "universal"
    choice(rule, "rule", ("bayes", "universal", "sure", "lasso"))
    choice(shrink, "shrink", (None, *MODES))
    if shrink is not None and rule not in ("universal", "sure"):
        raise ValueError(f"rule={rule!r} has its own shrinkage. Leave shrink out, or use 'universal' or 'sure'.")
    if threshold is not None and rule not in ("universal", "lasso"):
        raise ValueError(f"rule={rule!r} chooses its own thresholds. Leave threshold out, or use 'universal'.")
    if threshold is not None and (is_traced(threshold) or np.ndim(threshold) or not 0 <= threshold < math.inf):
        raise ValueError(f"threshold must be one concrete number that is not negative, not {threshold!r}.")
    if correlated and (rule != "bayes" or period is not None):
        raise ValueError(
            "correlated=True goes with neither another rule nor a period: the rules assume independent noise, and "
            "folding parts the neighbours in time. Leave one of them out."
        )
    if balance and rule != "lasso":
        raise ValueError("balance=True is for rule='lasso'. The other rules use bases that need none, so leave it out.")
    if order is None:
        order = 2 if rule == "lasso" else (1, 2, 4)
    orders = tuple(check_order(item) for item in (order if np.ndim(order) else [order]))
    if rule == "lasso":
        integer(len(orders), "The number of orders for the lasso", 1, 1)
    elif not orders or not set(orders) <= {1, 2, 4}:
        raise ValueError(f"order must be 1, 2, 4 or several of them, not {order!r}. rule='lasso' takes any.")
    return Method(
        orders,
        rule,
        shrink or ("garrote" if rule == "sure" else "hard"),
        None if threshold is None else float(threshold),
        bool(robust),
        bool(correlated),
        bool(balance),
    )


def _require_compilable(method: Method) -> None:
    if method.rule == "lasso":
        raise ValueError("rule='lasso' iterates until it converges, so it needs concrete data. Call it outside jit.")


def _known_levels(batch: Batch, sigma: Any, unit: Any, has_errors: bool, deviation: Any) -> Any:
    """The noise level at the scaled weight 1. With error bars, `sigma` is a factor on them."""
    if sigma is None and not has_errors:
        return None
    return batch.per_series(1.0 if sigma is None else sigma, None if has_errors else unit) * deviation


def _check_finite(found: Smoothed) -> None:
    if not np.isfinite(found.sigma).all() or not np.isfinite(found.pieces[:, :4]).all():
        raise ValueError(
            "The fit overflowed: the gaps in x or the weights span too many orders of magnitude. Try order=1."
        )


def _finished(found: Smoothed, y: Any, deviation: Any) -> Smoothed:
    single = isinstance(found.values, np.ndarray) and str(getattr(y, "dtype", None)) in ("float32", ">f4")
    found = found._replace(sigma=(found.sigma / deviation).astype(found.sigma.dtype))
    return found._replace(values=found.values.astype(np.float32)) if single else found
