"""The public ways to make a wavelet."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._algebra.backend import Array, cast, compiled, is_traced, namespace, poison
from .._algebra.band import Band
from .._checks import as_grid, check_order, choice, is_increasing
from .._schemes.factorization import custom_schemes
from .._schemes.steps import Scheme
from .._transforms.samples import knot_count
from .._transforms.wavelet import Wavelet, spline_order
from .construct import Options, construct
from .finishing import finish, review
from .options import check_levels, check_update, check_width, noise_covariance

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

    Example:
        >>> w = jaxbsw.design(np.sort(np.random.default_rng(0).random(1000)), levels=5)
        >>> [part.shape[0] for part in jaxbsw.wavedec(np.ones(1002), w)]
        [35, 31, 62, 125, 250, 499]
    """
    order = check_order(order, family)
    band = check_update(update, bandwidth, moments, order)
    grid, last = as_grid(knots, "knots", 3, length)
    levels = check_levels(levels, len(grid), order)
    options = Options(order, levels, *band, update, family, measure, decimated, length is not None)
    return _design(grid, last, weights, covariance, options, bandwidth is None and moments is None)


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
) -> Wavelet:
    """Design a wavelet transform for values measured at the increasing positions `x`.

    A prefilter turns the samples into spline coefficients. What that spline misses of the samples is one more
    array at the end of the coefficient list, so the round trip is exact. Variances and kappa are measured
    from samples to samples. The other options are those of `design`.

    Args:
        prefilter: ``"local"`` is the paper's S_J: as near the identity as reproducing polynomials allows.
            ``"interpolate"`` gives SciPy's not-a-knot spline, which amplifies noise on uneven grids.
        width: The samples behind each coefficient. By default ``"local"`` takes ``2 * order + 1``. Where that
            would amplify noise more than tenfold it takes ``4 * order + 1``, and failing that lowers the
            degree. ``"interpolate"`` takes ``20 * order + 1``.

    Example:
        >>> x = np.cumsum(np.random.default_rng(0).random(200) + 0.1)
        >>> w = jaxbsw.design_for_samples(x)
        >>> bool(np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.sin(x), w), w), np.sin(x), atol=1e-5))
        True
    """
    order = check_order(order, family)
    band = check_update(update, bandwidth, moments, order)
    finest, interpolate = spline_order(family, order), prefilter == "interpolate"
    width = check_width(width, prefilter, finest)
    grid, last = as_grid(x, "x", _minimum_points(finest, prefilter), length)
    levels = check_levels(levels, knot_count(len(grid), finest, interpolate), order)
    options = Options(order, levels, *band, update, family, measure, decimated, length is not None, prefilter, width)
    return _design(grid, last, weights, covariance, options, bandwidth is None and moments is None)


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
    grid, last = as_grid(knots, "knots", 3)
    order, schemes = custom_schemes(len(grid), refinements)
    band = check_update(update, bandwidth, moments, order)
    options = Options(order, len(schemes), *band, update, "custom", measure, True, False)
    return _design(grid, last, weights, covariance, options, bandwidth is None and moments is None, schemes)


def _minimum_points(order: int, prefilter: str | None) -> int:
    return max(order + 1, 3) if prefilter == "interpolate" else 3


def _design(
    grid: Array,
    last: Array,
    weights: Any,
    covariance: Any,
    options: Options,
    default_band: bool,
    schemes: Sequence[Scheme] = (),
) -> Wavelet:
    choice(options.measure, "measure", ("dx", "samples"))
    choice(options.decimated, "decimated", (True, False))
    extra = 0 if options.prefilter else spline_order(options.family, options.order) - 2
    datum = "sample" if options.prefilter else "spline coefficient"
    noise = noise_covariance(weights, covariance, len(grid) + extra, last + 1 + extra, datum)
    if is_traced(grid):
        return _construct_traced(grid, last, noise, schemes, options=options)
    if is_traced(last, noise):
        # Concrete timestamps survive float32 only without their offset.
        w = _construct_traced(grid - grid[0], last, noise, schemes, options=options)
        offset = float(grid[0])
        return dataclasses.replace(w, knots=w.knots + offset, sites=None if w.sites is None else w.sites + offset)
    with np.errstate(all="ignore"):  # overflow shows in the result, and gets a better message there
        w = finish(construct(grid, last, noise, options, schemes))
        review(w, check_kappa=default_band and options.update == "min_variance" and noise.taps == 1)
    return w


def _construct_or_nan(grid: Array, last: Array, noise: Band, schemes: Sequence[Scheme], options: Options) -> Wavelet:
    enough = last + 1 >= _minimum_points(spline_order(options.family, options.order), options.prefilter)
    xp = namespace(grid)
    valid = is_increasing(grid, last) & enough & xp.all(noise.diagonal > 0) & xp.all(xp.isfinite(noise.values))
    return poison(construct(grid, last, cast(noise, grid.dtype), options, cast(schemes, grid.dtype)), valid)


_construct_traced = compiled(_construct_or_nan, ["options"])
