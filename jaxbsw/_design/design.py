"""The public ways to make a wavelet."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._algebra import digits
from .._algebra.arrays import poison
from .._algebra.backend import Array, Scalar, cast, compiled, is_traced, namespace
from .._algebra.band import Band
from .._algebra.progress import part, shown
from .._algebra.solve import is_positive
from .._inputs.labels import check_alignment, remember_labels, with_labels_of
from .._inputs.options import check_order, choice
from .._inputs.periods import is_within, period_for
from .._inputs.positions import Origin, as_grid, is_increasing
from .._lifting.custom import custom_filters
from .._splines.circle import Circle
from .._wavelet.wavelet import Wavelet, knot_offsets, on_device, spline_order
from .balance import FIXED_BLOCK
from .construct import construct
from .finishing import rebalance, steadied
from .levels import Watch
from .options import Options, check_balance, check_levels, check_periodic, check_update, check_width, noise_covariance
from .prefilter import knot_count, knots_for
from .review import Review

Update = Literal["min_variance", "moments", "none"]
Family = Literal["bspline", "interpolating"]
Measure = Literal["dx", "samples"]


def design(
    knots: ArrayLike,
    order: int = 4,
    *,
    levels: int | None = None,
    bandwidth: int | None = None,
    moments: int | None = None,
    update: Update = "min_variance",
    decimated: bool = True,
    family: Family = "bspline",
    measure: Measure = "dx",
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    length: ArrayLike | None = None,
    balance: bool | int = False,
    period: Any = None,
    progress: bool | None = None,
) -> Wavelet:
    """Design a wavelet transform for the ``len(knots) + order - 2`` coefficients of a clamped spline.

    For values measured at points, use `design_for_samples`.

    Args:
        knots: At least 3 increasing numbers or dates. Concrete knots are checked and worked on in float64.
            Traced knots are worked on in their own dtype, and bad ones give NaN.
        order: The degree plus one, up to 16.
        levels: By default, as many as leave about ``2 * order`` knot intervals or more.
        bandwidth: The entries in each column of the final update, up to 32. By default ``order + 4``.
        moments: The vanishing moments of each wavelet, up to 16. By default 2, and 1 at order 1.
        update: ``"min_variance"`` minimises kappa_F level by level. ``"moments"`` is the least update that
            has the moments: Cohen-Daubechies-Feauveau if `bandwidth` equals `moments`. Here each of the two
            defaults to the other, or to `order`. ``"none"`` is no update; the two then say what `learn` may do.
        decimated: False makes a wavelet for `swt`.
        family: ``"interpolating"`` is Deslauriers-Dubuc, of even order, with one coefficient for each knot.
        measure: Whether moments are integrals (``"dx"``) or sums over the points (``"samples"``).
        weights: The inverse variance of the noise in each datum.
        covariance: Instead of `weights`: the variances, or an array whose entry ``[j, i]`` is the covariance
            of data i and i + j.
        length: The number of knots that count, if the rest is padding. It may be traced, so that grids of
            different lengths share one `jax.vmap`. The default `levels` follows the padded size.
        balance: Mix each level's details in blocks, so that thresholding them amplifies little noise: see
            `threshold_gain`. An integer up to 32 is the size of a block. True takes the smallest of 2, 4, 8 and 16
            that does the job, or 8 for traced or padded grids. The coarse coefficients stay as they are.
        period: The length after which the knots repeat, as a duration if they are times. They lie within less than one
            period, and n of them, from 2 on, have n coefficients. A `covariance` then wraps around too. It goes with
            neither `length` nor ``decimated=False``.
        progress: Whether to show a progress bar. By default only on a terminal, after two seconds.

    Examples:
        >>> w = jaxbsw.design(np.sort(np.random.default_rng(0).random(1000)), levels=5)
        >>> [part.shape[0] for part in jaxbsw.wavedec(np.ones(1002), w)]
        [35, 31, 62, 125, 250, 499]
    """
    order = check_order(order, family)
    band = check_update(update, bandwidth, moments, order)
    grid, last, origin = as_grid(knots, "knots", _minimum_points(order, None, period), length)
    period = period_for(period, grid, origin, "knots")
    levels = check_levels(levels, len(grid), order, period is not None)
    options = Options(order, levels, *band, update, family, measure, decimated, length is not None)
    return _design(
        grid,
        last,
        origin,
        period,
        weights,
        covariance,
        balance,
        options,
        bandwidth is None and moments is None,
        progress,
    )


def design_for_samples(
    x: ArrayLike,
    order: int = 4,
    *,
    levels: int | None = None,
    bandwidth: int | None = None,
    moments: int | None = None,
    update: Update = "min_variance",
    decimated: bool = True,
    family: Family = "bspline",
    measure: Measure = "samples",
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    length: ArrayLike | None = None,
    prefilter: Literal["local", "interpolate"] = "local",
    width: int | None = None,
    balance: bool | int = False,
    period: Any = None,
    progress: bool | None = None,
) -> Wavelet:
    """Design a wavelet transform for values measured at the positions `x`, which increase or decrease.

    A prefilter turns the samples into spline coefficients. What that spline misses of the samples is one more
    array at the end of the coefficient list, so the round trip is exact. Variances and kappa are measured
    from samples to samples. Data, knots and coefficients follow the order of `x`. The other options are those
    of `design`.

    Args:
        prefilter: ``"local"`` is the paper's S_J: as near the identity as reproducing polynomials allows.
            ``"interpolate"`` gives SciPy's not-a-knot spline, which amplifies noise on uneven grids.
        width: The samples behind each coefficient. By default ``"local"`` takes ``2 * order + 1``. Where that
            would amplify noise more than tenfold it takes ``4 * order + 1``, and failing that lowers the
            degree. ``"interpolate"`` takes ``20 * order + 1``.

    Examples:
        >>> x = np.cumsum(np.random.default_rng(0).random(200) + 0.1)
        >>> w = jaxbsw.design_for_samples(x)
        >>> bool(np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.sin(x), w), w), np.sin(x), atol=1e-5))
        True
    """
    order = check_order(order, family)
    band = check_update(update, bandwidth, moments, order)
    finest, interpolate = spline_order(family, order), prefilter == "interpolate"
    width = check_width(width, prefilter, finest)
    check_alignment(0, 1, x=x, weights=weights, covariance=covariance)
    grid, last, origin = as_grid(x, "x", _minimum_points(finest, prefilter, period), length, either_way=True)
    period = period_for(period, grid, remember_labels(origin, x), "x")
    knots = knot_count(len(grid), finest, interpolate) if period is None else len(grid)
    levels = check_levels(levels, knots, order, period is not None)
    options = Options(order, levels, *band, update, family, measure, decimated, length is not None, prefilter, width)
    return _design(
        grid,
        last,
        origin,
        period,
        weights,
        covariance,
        balance,
        options,
        bandwidth is None and moments is None,
        progress,
    )


def design_from_refinement(
    knots: ArrayLike,
    refinements: Sequence[Any],
    *,
    bandwidth: int | None = None,
    moments: int | None = None,
    update: Update = "min_variance",
    measure: Measure = "dx",
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    balance: bool | int = False,
) -> Wavelet:
    """Design a decimated transform around your own banded refinement matrices.

    Each matrix is factored by `jaxbsw.lifting.factorize`, then given a final update as in `design`.

    Args:
        knots: The finest knots, concrete.
        refinements: One dense or sparse matrix for each level, finest first, with a row for each fine and a
            column for each coarse scaling function. A level with n knots has ``n + order - 2`` functions, for
            one `order` throughout, and the next level has ``n // 2 + 1`` knots. Moments take the finest
            functions to be the B-splines of that order.
    """
    if is_traced(knots, refinements):
        raise ValueError("Factoring needs concrete knots and matrices. Call design_from_refinement outside jit.")
    grid = as_grid(knots, "knots", 3)
    order, given = custom_filters(len(grid[0]), refinements)
    band = check_update(update, bandwidth, moments, order)
    options = Options(order, len(given), *band, update, "custom", measure, True, False)
    return _design(
        *grid, None, weights, covariance, balance, options, bandwidth is None and moments is None, None, given
    )


def _minimum_points(order: int, prefilter: str | None, period: Any) -> int:
    if period is not None:
        return 2
    return max(order + 1, 3) if prefilter == "interpolate" else 3


def _design(
    grid: Array,
    last: Scalar,
    origin: Origin,
    period: Array | None,
    weights: Any,
    covariance: Any,
    balance: Any,
    options: Options,
    default_band: bool,
    progress: bool | None,
    given: Sequence[list[Band]] = (),
) -> Wavelet:
    choice(options.measure, "measure", ("dx", "samples"))
    choice(options.decimated, "decimated", (True, False))
    block, order = check_balance(balance, options.decimated), spline_order(options.family, options.order)
    if period is not None:
        check_periodic(options)
    extra = order - 2 if options.prefilter is None and period is None else 0
    datum = "sample" if options.prefilter else "spline coefficient"
    noise = noise_covariance(weights, covariance, len(grid) + extra, last + 1 + extra, datum, period is not None)
    if block is None and (options.padded or is_traced(grid, noise, period)):
        block = FIXED_BLOCK
    options = dataclasses.replace(options, balance=block or 0)
    # Decreasing sites are designed as their mirror image, so that the data keeps its order.
    sign = namespace(grid).where(grid[1] < grid[0], -1, 1).astype(grid.dtype) if options.prefilter else 1

    def on_host(watch: Watch | None) -> Wavelet:
        with part(0.9 if block is not None else 0.45):
            w = construct(sign * grid, last, noise, options, given, period, watch=watch)
        if block is None:
            with part(0.45):
                w = rebalance(w, None)
        return steadied(_placed(w, grid, last, origin, sign * knot_offsets(w)))

    if not is_traced(grid, last, noise, period):
        # Noise is judged only for the defaults of the update: who sets it has a purpose.
        review, judged = Review(), default_band and options.update == "min_variance" and noise.taps == 1
        # Overflow shows in the result, and gets a better message there.
        with np.errstate(all="ignore"), shown("design", progress):
            return on_device(review.passed(on_host(review.watch if judged else None)))
    if is_traced(grid):
        w = _construct_traced(sign * grid, last, noise, given, period, options=options)
        return _placed(w, grid, last, origin, sign * knot_offsets(w))
    # Concrete timestamps survive float32 only without their offset.
    w = _construct_traced(sign * (grid - grid[0]), last, noise, given, period, options=options)
    if is_traced(last):
        start = origin.value + grid[0]
        return _placed(
            w, grid - grid[0], last, Origin.at(float(start), origin.kind, origin.unit), sign * knot_offsets(w)
        )
    knots = grid[np.minimum(np.arange(len(grid)), last)]
    if options.prefilter and period is not None:
        knots = Circle(knots, sign * period).centred(order).knots
    elif options.prefilter:
        knots = knots_for(knots, last, order, options.prefilter == "interpolate")[0]
    w = _placed(w, grid, last, origin, knots)
    return w if period is None else dataclasses.replace(w, period_digits=digits.split(period))


def _placed(w: Wavelet, grid: Array, last: Scalar, origin: Origin, knots: Array) -> Wavelet:
    """With the positions that the user gave."""
    sites = None
    if w.transform.takes_samples:
        xp = namespace(grid, last)
        sites = digits.split(xp.asarray(grid)[xp.minimum(np.arange(len(grid)), last)])
    origin = with_labels_of(origin, dataclasses.replace(origin, unit=None if origin.unit is None else str(origin.unit)))
    return dataclasses.replace(w, origin=origin, knot_digits=digits.split(knots), site_digits=sites)


def _construct_or_nan(
    grid: Array, last: Array, noise: Band, given: Sequence[list[Band]], period: Array | None, options: Options
) -> Wavelet:
    enough = last + 1 >= _minimum_points(spline_order(options.family, options.order), options.prefilter, period)
    noise, given, period = cast((noise, given, period), grid.dtype)
    valid = is_increasing(grid, last) & enough & namespace(noise).isfinite(noise.values).all() & is_positive(noise)
    valid = valid if period is None else valid & is_within(grid, period)
    w = construct(grid, last, noise, options, given, period, valid)
    return dataclasses.replace(w, knot_digits=poison(w.knot_digits, valid))


_construct_traced = compiled(_construct_or_nan, ["options"])
