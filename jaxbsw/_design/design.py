"""The public ways to make a wavelet."""

from collections.abc import Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from .._engine import is_traced
from .._inputs.labels import check_alignment, remember_labels
from .._inputs.options import check_order, integer
from .._inputs.positions import Points, as_grid
from .._lifting.custom import custom_filters
from .._lifting.family import Family, FamilyName, basis_family, check_family, family_named
from .._lifting.prediction import Prediction
from .._wavelet.wavelet import Wavelet
from .dispatch import UncheckedOptions, run_design
from .options import Options, check_levels, check_update, check_width
from .points import minimum_points, read_grid
from .prefilter import knot_count

Update = Literal["min_variance", "moments", "none"]
Measure = Literal["dx", "samples"]
# The default bandwidth and moments of a basis. A second moment worsens its condition, and compresses no better.
_BASIS_BAND = 4, 1


def design(
    knots: ArrayLike,
    order: int = 4,
    *,
    levels: int | None = None,
    bandwidth: int | None = None,
    moments: int | None = None,
    update: Update = "min_variance",
    decimated: bool = True,
    family: FamilyName | Prediction = "bspline",
    measure: Measure = "dx",
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    gram: ArrayLike | None = None,
    length: ArrayLike | None = None,
    balance: bool | int = False,
    period: Any = None,
    progress: bool | None = None,
) -> Wavelet:
    """Design a wavelet transform for the ``len(knots) + order - 2`` coefficients of a clamped spline.

    Each level has the paper's lifting steps (section 3.1) and then its final update (sections 3.4 and 5).
    For values measured at points, use `design_basis` or `design_for_samples`.

    Args:
        knots: At least 3 increasing numbers or dates. Concrete knots are checked and worked on in float64.
            Traced knots are worked on in float64 too, but the wavelet has their dtype, and bad ones give NaN.
        order: The degree plus one, up to 16.
        levels: By default, as many as leave about ``2 * order`` knot intervals or more.
        bandwidth: The entries in each column of the final update, up to 32. By default ``order + 4``.
        moments: The vanishing moments of each wavelet, up to 16. By default 2, and 1 at order 1.
        update: ``"min_variance"`` minimises kappa_F level by level. ``"moments"`` is the least update that
            has the moments: Cohen-Daubechies-Feauveau if `bandwidth` equals `moments`. Here each of the two
            defaults to the other, or to `order`. ``"none"`` is no update; the two then say what `learn` may do.
        decimated: False makes a wavelet for `swt`.
        family: ``"interpolating"`` is Deslauriers-Dubuc, of even order, with one coefficient for each knot. A
            `Prediction` is like it, with a rule of your own. Its `neighbours` then stand for `order` in the defaults
            of the other options, unless you pass an order other than 4.
        measure: Whether moments are integrals (``"dx"``) or sums over the points (``"samples"``).
        weights: The inverse variance of the noise in each datum. One that is zero up to rounding, as the cosine of the
            latitude is at a pole, counts as a thousandth of the largest. So a zero does not mask a datum, and it warns
            unless the weights beside it taper towards it.
        covariance: Instead of `weights`: the variances, or an array whose entry ``[j, i]`` is the covariance
            of data i and i + j.
        gram: Instead of both: the inner products of the B-splines, from `splines.gram`. The wavelets are then as
            orthogonal in that inner product as their bandwidth allows, and the noise is white in it. That is the noise
            of the coefficients of a plain `splines.fit`, and an upper bound on it if the fit has a penalty.
        length: The number of knots that count, if the rest is padding. It may be traced, so that grids of
            different lengths share one `jax.vmap`. The default `levels` follows the padded size.
        balance: Mix each level's details in blocks, so that thresholding them amplifies little noise: see
            `threshold_gain`. An integer up to 32 is the size of a block. True takes the smallest of 2, 4, 8 and 16
            that does the job, or 8 for traced or padded grids. The coarse coefficients stay as they are.
        period: The length after which the knots repeat, as a duration if they are times. They go once round the
            circle, from any start, and n of them, from 2 on, have n coefficients. A `covariance` then wraps around
            too. It goes with neither `length` nor ``decimated=False``.
        progress: Whether to show a progress bar. By default only on a terminal, after two seconds.

    Returns:
        The `Wavelet`.

    Examples:
        >>> w = jaxbsw.design(np.sort(np.random.default_rng(0).random(1000)), levels=5)
        >>> [part.shape[0] for part in jaxbsw.wavedec(np.ones(1002), w)]
        [35, 31, 62, 125, 250, 499]
    """
    chosen = check_family(family, order)
    order = _order_for_defaults(chosen, order)
    band = check_update(update, bandwidth, moments, order)
    points = read_grid(knots, "knots", minimum_points(order, None, period), length, period)
    options = Options(
        family=chosen,
        levels=check_levels(levels, len(points.grid), order, period is not None),
        bandwidth=band.bandwidth,
        moments=band.moments,
        update=update,
        measure=measure,
        decimated=decimated,
        padded=length is not None,
    )
    unchecked = UncheckedOptions(weights, covariance, balance, band.is_default, progress, gram)
    return run_design(points, options, unchecked, family if isinstance(family, Prediction) else ())


def design_for_samples(
    x: ArrayLike,
    order: int = 4,
    *,
    levels: int | None = None,
    bandwidth: int | None = None,
    moments: int | None = None,
    update: Update = "min_variance",
    decimated: bool = True,
    family: FamilyName | Prediction = "bspline",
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
    """Design a B-spline wavelet transform for values measured at the positions `x`, which increase or decrease.

    Take it for a spline through the samples, for `swt` or for another family; otherwise `design_basis` is better.
    A prefilter turns the samples into spline coefficients. What that spline misses of the samples is one more
    array at the end of the coefficient list, so the round trip is exact. Variances and kappa are measured
    from samples to samples. Data, knots and coefficients follow the order of `x`. The other options are those
    of `design`, but for `gram`.

    From order 3 on, the local prefilter leaves much of the noise in that residual. The coarse approximation is then
    no projection, and does not keep the sum of the samples. For counts or fluxes, use `design_basis`.

    Args:
        x: At least 3 distinct numbers or dates, of shape ``(n,)``. The data then has n samples.
        prefilter: ``"local"`` is the paper's S_J (section 4.3), the nearest to the identity that keeps polynomials.
            ``"interpolate"`` gives SciPy's not-a-knot spline, which amplifies noise on uneven grids.
        width: The samples behind each coefficient. By default ``"local"`` takes ``2 * order + 1``. Where that
            would amplify noise more than tenfold it takes ``4 * order + 1``, and failing that lowers the
            degree. ``"interpolate"`` takes ``20 * order + 1``.

    Returns:
        The `Wavelet`.

    Examples:
        >>> x = np.cumsum(np.random.default_rng(0).random(200) + 0.1)
        >>> w = jaxbsw.design_for_samples(x)
        >>> bool(np.allclose(jaxbsw.waverec(jaxbsw.wavedec(np.sin(x), w), w), np.sin(x), atol=1e-5))
        True
    """
    chosen = check_family(family, order)
    order = _order_for_defaults(chosen, order)
    band = check_update(update, bandwidth, moments, order)
    width = check_width(width, prefilter, chosen.spline_order)
    points = _read_sites(x, minimum_points(chosen.spline_order, prefilter, period), weights, covariance, length, period)
    count = len(points.grid)
    knots = knot_count(count, chosen.spline_order, prefilter == "interpolate") if period is None else count
    options = Options(
        family=chosen,
        levels=check_levels(levels, knots, order, period is not None),
        bandwidth=band.bandwidth,
        moments=band.moments,
        update=update,
        measure=measure,
        decimated=decimated,
        padded=length is not None,
        prefilter=prefilter,
        width=width,
    )
    unchecked = UncheckedOptions(weights, covariance, balance, band.is_default, progress)
    return run_design(points, options, unchecked, family if isinstance(family, Prediction) else ())


def design_basis(
    x: ArrayLike,
    order: int = 4,
    *,
    levels: int | None = None,
    bandwidth: int = _BASIS_BAND[0],
    moments: int = _BASIS_BAND[1],
    weights: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    length: ArrayLike | None = None,
    period: Any = None,
    progress: bool | None = None,
) -> Wavelet:
    """Design a nearly orthogonal wavelet basis for values measured at the positions `x`, which increase or decrease.

    It makes n coefficients of n samples, in the list ``[coarse, details...]``, and its coarse approximation keeps their
    weighted sum. Each level predicts every other sample from its neighbours, and then has the paper's update of least
    variance (section 5). Data and coefficients follow the order of `x`. The other options are those of `design`.

    Args:
        x: At least 3 distinct numbers or dates, of shape ``(n,)``. They may be traced.
        order: At 4 the prediction is cubic where the grid allows it, and damped towards the linear one beside
            near-ties. That is no B-spline wavelet, and its `family` is ``"damped"``. At 2 it is the paper's linear
            B-spline wavelet. For other orders, use `design_for_samples`.
        bandwidth: The entries in each column of the update, up to 32.
        moments: The vanishing moments of each wavelet, as weighted sums over the samples. The first keeps the sum.

    Returns:
        The `Wavelet`.

    Examples:
        >>> x = np.sort(np.random.default_rng(0).random(200))
        >>> coeffs = jaxbsw.wavedec(3 * x + 1, jaxbsw.design_basis(x))
        >>> [len(part) for part in coeffs], bool(abs(coeffs[-1]).max() < 1e-5)
        ([14, 12, 25, 50, 99], True)
    """
    family = basis_family(order)
    band = check_update("min_variance", integer(bandwidth, "bandwidth", 1), integer(moments, "moments", 0), order)
    points = _read_sites(x, minimum_points(2, None, period), weights, covariance, length, period)
    options = Options(
        family=family,
        levels=check_levels(levels, len(points.grid), family.order, period is not None),
        bandwidth=band.bandwidth,
        moments=band.moments,
        update="min_variance",
        measure="samples",
        padded=length is not None,
        prefilter="local",
        basis=True,
    )
    is_default = (band.bandwidth, band.moments) == _BASIS_BAND
    return run_design(points, options, UncheckedOptions(weights, covariance, False, is_default, progress))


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

    Each matrix is factored by `jaxbsw.lifting.factorize`, then given a final update. The other options are those of
    `design`.

    The wavelet's `order` says only how many functions a level has for its knots, and which B-splines stand for the
    finest ones. It does not say which polynomials have no details: cubic Deslauriers-Dubuc matrices have one function
    for each knot, and so report order 2. For such a family of your own, a `Prediction` is simpler and does more.

    The matrices do not say which knots a level keeps. `coefficient_positions` and the plots assume the even split, in
    which a level keeps every second knot and the last. If your matrices keep others, those positions are not theirs.

    Args:
        knots: The finest knots, concrete.
        refinements: One dense or sparse matrix for each level, finest first, with a row for each fine and a
            column for each coarse scaling function. A level with n knots has ``n + order - 2`` functions, for
            one `order` throughout, and the next level has ``n // 2 + 1`` knots. Moments take the finest
            functions to be the B-splines of that order.

    Returns:
        The `Wavelet`, whose `family` is ``"custom"``.
    """
    if is_traced(knots, refinements):
        raise ValueError("Factoring needs concrete knots and matrices. Call design_from_refinement outside jit.")
    points = as_grid(knots, "knots", 3)
    order, given = custom_filters(len(points.grid), refinements)
    band = check_update(update, bandwidth, moments, order)
    options = Options(
        family=family_named("custom", order),
        levels=len(given),
        bandwidth=band.bandwidth,
        moments=band.moments,
        update=update,
        measure=measure,
    )
    return run_design(points, options, UncheckedOptions(weights, covariance, balance, band.is_default), given)


def _read_sites(x: Any, minimum: int, weights: Any, covariance: Any, length: Any, period: Any) -> Points:
    check_alignment(0, 1, x=x, weights=weights, covariance=covariance)
    points = read_grid(x, "x", minimum, length, period, either_way=True)
    remember_labels(points.origin, x)
    return points


def _order_for_defaults(family: Family, order: Any) -> int:
    """With a rule, `order` sets only the defaults of other options, and left at 4 it follows the neighbours."""
    return family.order if check_order(order) == 4 else check_order(order)
