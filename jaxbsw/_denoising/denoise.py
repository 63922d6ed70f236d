"""The public ways to denoise."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, is_traced, pytree, static, to_host
from .._checks import as_reals, check_order, choice, integer
from . import batches
from .denoised import Denoised
from .estimators import Method
from .series import Batch, Origin, check_alignment, check_points, point_weights
from .shrinkage import MODES, Mode
from .smoother import Smoothed, Smoother

Rule = Literal["bayes", "universal", "sure", "lasso"]


def denoise(
    x: ArrayLike,
    y: ArrayLike,
    weights: ArrayLike | None = None,
    axis: int = -1,
    *,
    errors: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    order: int | Sequence[int] | None = None,
    rule: Rule | None = None,
    shrink: Mode | None = None,
    threshold: float | None = None,
) -> Denoised:
    """Estimate the curve behind noisy values `y` at the points `x`, keeping its jumps and peaks.

    Concrete data is checked, worked on in float64 whatever JAX's setting, and returned as NumPy arrays. Under
    `jit`, `vmap` and `grad` the work is in the dtype of the tracers, and bad input gives NaN.

    Args:
        x: Numbers, dates or durations in any order, ties included. With the shape of `y`, each series has its
            own points; pad short series with NaN.
        y: The values, with the series along `axis`. NaN and masked entries are missing, and get a fitted value.
        weights: Inverse noise variances, up to a common factor. Zero leaves a point out.
        errors: Instead of `weights`, error bars: the standard deviation of each point. `sigma` is then 1.
        sigma: The noise level at weight 1, if it is known. By default it is estimated for each series.
        order: 1 suits steps, 2 kinks, and 4 smooth curves. Several are blended by their estimated
            errors. The default is ``(1, 2, 4)``. The lasso takes one B-spline order, by default 2.
        rule: ``"bayes"``, the default, is empirical Bayes shrinkage refined by a Wiener filter. ``"universal"``
            thresholds at ``sqrt(2 log n)``, and ``"sure"`` by Stein's risk estimate on each level. ``"lasso"``
            is the l1-penalised least-squares spline in a decimated basis, for concrete data only.
        shrink: How ``"universal"`` and ``"sure"`` shrink: by default ``"hard"`` and ``"garrote"``.
        threshold: A threshold of your own for ``"universal"`` or ``"lasso"``, in standard deviations. This or
            `shrink` without a `rule` means ``"universal"``.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random(500)
        >>> out = jaxbsw.denoise(x, np.sign(x - 0.5) + 0.1 * rng.normal(size=500))
        >>> print(f"{out.sigma:.1f} {out(0.25):.1f} {out(0.75):.1f}")
        0.1 -1.0 1.0
    """
    method = _check_method(order, rule, shrink, threshold)
    check_alignment(x=x, y=y, weights=weights, errors=errors)
    origin, values = Origin.of(x), _read_values(y)
    batch = Batch.of(values, axis)
    values, points = batch.rows(values, "y"), batch.rows(origin.remove(x), "x")
    given, name = point_weights(weights, errors, values.shape[1])
    given = batch.rows(given, name)
    sigma = 1.0 if sigma is None and errors is not None else sigma
    levels = None if sigma is None else batch.per_series(sigma)

    if is_traced(points, values, given, levels):
        _require_compilable(method)
        return Denoised._of(batches.traced(points, given, values, levels, method), method.orders, batch, origin)
    missing = np.isnan(values)
    given = np.where(missing, 0, given) if missing.any() else given
    check_points(points, given, name)
    with np.errstate(all="ignore"):  # a basis that overflows on this grid gets no weight in the blend
        found = batches.on_host(points, given, values, levels, method)
    return Denoised._of(_finished(found, y), method.orders, batch, origin)


@pytree
class Denoiser:
    """`denoise` with the design for one grid done. It is a pytree, made by `design_denoiser`."""

    _smoother: Smoother
    _method: Method = static()
    _origin: Origin = static()
    _has_errors: bool = static()

    def __call__(self, y: ArrayLike, axis: int = -1, *, sigma: ArrayLike | None = None) -> Denoised:
        """Denoise one series or a batch, also under `jit`, `vmap` and `grad`. Only points of weight 0 may be NaN."""
        values = _read_values(y)
        batch = Batch.of(values, axis)
        batch.rows(self._smoother.x, "x")
        values = batch.rows(values, "y")
        sigma = 1.0 if sigma is None and self._has_errors else sigma
        levels = None if sigma is None else batch.per_series(sigma)
        if is_traced(self, values, levels):
            _require_compilable(self._method)
            return Denoised._of(
                batches.apply_traced(self._smoother, values, levels), self._method.orders, batch, self._origin
            )
        smoother = self._smoother if self._method.rule == "lasso" else to_host(self._smoother)
        if np.isnan(values[:, smoother.sites.share > 0]).any():
            raise ValueError("y has missing values that this design counts on. Give them weight 0, or call denoise.")
        with np.errstate(all="ignore"):
            found = batches.in_chunks(smoother, values, levels)
        return Denoised._of(_finished(found, y), self._method.orders, batch, self._origin)

    def __repr__(self) -> str:
        return f"Denoiser(orders={self._method.orders}, rule={self._method.rule!r})"


def design_denoiser(
    x: ArrayLike,
    weights: ArrayLike | None = None,
    *,
    errors: ArrayLike | None = None,
    order: int | Sequence[int] | None = None,
    rule: Rule | None = None,
    shrink: Mode | None = None,
    threshold: float | None = None,
) -> Denoiser:
    """Do the work of `denoise` that depends on the points alone. The arguments are those of `denoise`.

    Example:
        >>> denoiser = jaxbsw.design_denoiser(np.arange(40.0) ** 1.5, order=2)
        >>> jax.jit(lambda y: denoiser(y).values)(np.ones((3, 40))).shape
        (3, 40)
    """
    method, origin = _check_method(order, rule, shrink, threshold), Origin.of(x)
    check_alignment(x=x, weights=weights, errors=errors)
    points = origin.remove(x)
    if points.ndim != 1 or not points.size:
        raise ValueError(
            f"x must have one axis with points on it, not shape {points.shape}. For many grids, use denoise."
        )
    given, name = point_weights(weights, errors, len(points))
    if given.shape != points.shape:
        raise ValueError(f"{name} must have the shape of x, {points.shape}, not {given.shape}.")
    if is_traced(points, given):
        _require_compilable(method)
        return Denoiser(batches.design_traced(points, given, method=method), method, origin, errors is not None)
    check_points(points[None], given[None], name)
    with np.errstate(all="ignore"):
        return Denoiser(Smoother.of(points, given, method), method, origin, errors is not None)


def _check_method(order: Any, rule: Any, shrink: Any, threshold: Any) -> Method:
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
    )


def _require_compilable(method: Method) -> None:
    if method.rule == "lasso":
        raise ValueError("rule='lasso' iterates until it converges, so it needs concrete data. Call it outside jit.")


def _read_values(y: Any) -> Array:
    values = as_reals(y, "y")
    if not is_traced(values) and np.isinf(values).any():
        raise ValueError("y has infinite values. Set them to NaN to leave them out.")
    return values


def _finished(found: Smoothed, y: Any) -> Smoothed:
    if not np.isfinite(found.sigma).all() or not np.isfinite(found.fitted).all():
        raise ValueError(
            "The fit overflowed: the gaps in x or the weights span too many orders of magnitude. Try order=1."
        )
    return found._replace(values=found.values.astype(np.float32)) if getattr(y, "dtype", None) == np.float32 else found
