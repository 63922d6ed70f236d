"""The public fit of a spline to points, and the inner products of the B-splines."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._engine import is_on_device, is_traced, namespace, sharded_like, to_device
from .._inputs.batch import Batch
from .._inputs.labels import axis_of, check_alignment
from .._inputs.numbers import as_reals, with_gaps
from .._inputs.options import check_order, integer
from .._inputs.periods import read_beside
from .batches import fit_batch, gram_batch
from .observations import read_knots, read_points, read_smoothing

_DEFAULT_SMOOTHING = 0.01


def fit(
    knots: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    order: int = 4,
    *,
    weights: ArrayLike | None = None,
    smoothing: ArrayLike | str | None = None,
    period: Any = None,
    axis: int | str = -1,
) -> jax.Array:
    """The coefficients of the spline on these knots that fits y at the points x, by penalised least squares.

    They are those that `evaluate` and a wavelet from ``design(knots, order)`` take. NaN in x, y or the weights, a mask
    or a weight of 0 leaves a point out. Unless `smoothing` is 0, one point gives a constant and none gives zeros.

    It works in float64, also with x64 off, and is differentiable in every array. A point that counts must lie within
    the knots. If one does not, or if the points do not determine the spline, a concrete call raises an error, and a
    traced one gives NaN for that series.

    Args:
        knots: The n knots, which increase or decrease.
        x: Numbers or dates in any order, with ties. They are shared by all series, or have the shape of y, in which
            an axis of length 1 stands for all series along it.
        y: Real or complex values, whose other axes than `axis` are a batch.
        order: The degree of the splines plus one.
        weights: The inverse variances, in a shape that x may have.
        smoothing: The size of a penalty on the slope and the curvature. ``"auto"`` chooses it for each series from
            its data, and keeps the curve flat beyond them. The choice is not returned, and gradients treat it as
            fixed. A number, or an array with one for each series, is in units of the mean weight of a point, and 0 is
            plain least squares. The default is 0.01, with a warning from a concrete call where that fails. Scaling x
            or the weights does not change the fit.
        period: The length after which the spline repeats. The knots go once round the circle, and x is folded into it.
        axis: The axis of the points, or the name of that dimension of an xarray.

    Returns:
        An array like y, with ``n + order - 2`` coefficients along `axis`, or n with a period.

    Examples:
        >>> knots, x = np.linspace(0, 1, 9), np.random.default_rng(0).random(200)
        >>> coeffs = jaxbsw.splines.fit(knots, x, np.sin(3 * x), smoothing="auto")
        >>> print(f"{jaxbsw.splines.evaluate(knots, coeffs, 0.3):.3f} {np.sin(0.9):.3f}")
        0.783 0.783
    """
    order, values = check_order(order), with_gaps(y, "y")
    batch, grid = Batch(values.shape, axis_of(axis, values.ndim, y)), read_knots(knots, period, x)
    check_alignment(batch.axis, values.ndim, x=x, y=y, weights=weights)
    given = _DEFAULT_SMOOTHING if smoothing is None else smoothing
    amount = None if _is_auto(smoothing) else read_smoothing(given, batch.series)
    points, rows = read_points(read_beside(x, grid.origin, grid.period), weights, batch), batch.moved(values, "y")
    if isinstance(points.weights, np.ndarray):  # whose scale might overflow float32
        largest = np.max(points.weights, -1, keepdims=True, initial=0, where=np.isfinite(points.weights))
        points = points._replace(weights=points.weights / np.where(largest > 0, largest, 1))
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    parts = namespace(rows).stack([rows.real, rows.imag] if dtype.kind == "c" else [rows], axis=-1)

    found = fit_batch(grid, amount, points, parts, order, np.finfo(dtype).dtype, warn=smoothing is None)
    with np.errstate(invalid="ignore", over="ignore"):  # what the dtype cannot hold is infinite, as in a traced call
        coeffs = found[..., 0, :] + 1j * found[..., 1, :] if dtype.kind == "c" else found[..., 0, :]
        coeffs = batch.restore(coeffs.astype(dtype), coeffs.shape[-1:])
    if is_on_device(y) and y.committed and not is_traced(coeffs):
        return sharded_like(coeffs, y, batch.axis)
    return to_device(coeffs)


def gram(
    knots: ArrayLike,
    order: int = 4,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    derivative: int = 0,
    smoothing: ArrayLike = 0,
    period: Any = None,
) -> Any:
    """The inner products of the B-splines, or of their derivatives: integrals, or sums over the points x.

    With the arguments of a `fit`, it is the matrix that the fit solves, penalty included. `design` takes it.

    Args:
        knots: The n knots, which increase or decrease.
        order: The degree of the splines plus one.
        x: The points to sum over, along the last axis. Other axes are a batch. NaN leaves a point out.
        weights: The weight of each point, as for `fit`.
        derivative: Its order, or 0 for the B-splines themselves.
        smoothing: The size of the penalty of `fit`, or one for each series. It needs x. ``"auto"`` needs y too, and
            is refused.
        period: The length after which the splines repeat.

    Returns:
        An array whose entry ``[j, i]`` is the inner product of B-splines i and i + j. It has `order` rows, and two at
            order 1 with a penalty. On a circle i + j wraps around, and entries that fall on one pair add up. Concrete
            arguments give float64 NumPy.

    Examples:
        >>> print((6 * jaxbsw.splines.gram([0.0, 1.0, 3.0], order=2)).round(9))
        [[2. 6. 4.]
         [1. 2. 0.]]
    """
    order, derivative = check_order(order), integer(derivative, "derivative", 0)
    if _is_auto(smoothing):
        raise ValueError(
            'smoothing="auto" chooses from y, which gram does not have, and fit does not return its choice. Give both '
            "the same number."
        )
    grid, amount = read_knots(knots, period, x), read_smoothing(smoothing, None)
    penalised = is_traced(amount) or bool(amount.shape or amount)
    if x is None:
        if weights is not None or penalised:
            raise ValueError(
                "weights and smoothing belong to the points of a fit, so they need x. To penalise integrals, add those "
                "of a derivative: gram(knots) + 0.01 * gram(knots, derivative=2)."
            )
        return gram_batch(grid, None, None, order, derivative)
    positions = read_beside(x, grid.origin, grid.period)
    given = None if weights is None else as_reals(weights, "weights")
    shape = _shape_of_all(positions.shape[:-1], () if given is None else given.shape, amount.shape)
    batch = Batch(shape, axis_of(-1, len(shape)))
    check_alignment(batch.axis, len(shape), x=x, weights=weights)
    points, amount = read_points(positions, given, batch), read_smoothing(amount, batch.series)
    if points.batch != batch.series:  # only the smoothing differs between the series
        points = points._replace(weights=namespace(points.weights).broadcast_to(points.weights, shape))
    return gram_batch(grid, amount if penalised else None, points, order, derivative)


def _is_auto(smoothing: Any) -> bool:
    return isinstance(smoothing, str) and smoothing == "auto"


def _shape_of_all(x: tuple[int, ...], weights: tuple[int, ...], smoothing: tuple[int, ...]) -> tuple[int, ...]:
    """The shape that y would have in a fit with arguments of these shapes. Those that do not suit it fail later."""
    shape = max(x, weights, key=len)
    if len(shape) == 1:
        return smoothing + shape
    for other in (weights[:-1], smoothing):
        if shape and len(other) == len(shape) - 1:
            shape = (*(size if size != 1 else theirs for size, theirs in zip(shape, other, strict=False)), shape[-1])
    return shape
