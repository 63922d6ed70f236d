"""Clamped or periodic B-splines on irregular knots.

Without a period, order p (degree p - 1) on n knots has ``n + p - 2`` coefficients. They are SciPy's ``c`` in
``BSpline(knot_vector(knots, p), c, p - 1)``. Everything here works under `jit`, `vmap` and `grad`, where bad
knots give NaN.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ._engine import Array, Scalar, compiled, digits, host_or_traced, is_traced, namespace, nan_unless, to_device
from ._inputs.numbers import as_coefficients
from ._inputs.options import check_order, choice, integer
from ._inputs.periods import as_circle, read_beside, within_few_periods
from ._inputs.positions import Origin, as_grid, direction, is_increasing
from ._splines.basis import local_moments, local_powers
from ._splines.fit import fit, gram
from ._splines.grid import coefficient_grid
from ._splines.space import Space

__all__ = ["evaluate", "fit", "gram", "knot_vector", "moments", "power_coefficients"]

# The degree of a spline beyond its knots, unless that is its own.
_EXTRAPOLATIONS = {"polynomial": None, "linear": 1, "constant": 0}


def knot_vector(knots: ArrayLike, order: int = 4) -> Any:
    """SciPy's ``t``: the knots, with each end standing `order` times.

    Args:
        knots: The n increasing knots.
        order: The degree of the splines plus one.

    Returns:
        An array of shape ``(n + 2 * order - 2,)``. Concrete knots give float64 NumPy.
    """
    order = check_order(order)
    grid, last, origin, *_ = as_grid(knots, "knots", 2)
    return nan_unless(
        origin.added_to(grid)[np.clip(np.arange(1 - order, len(grid) + order - 1), 0, last)], is_increasing(grid, last)
    )


def evaluate(
    knots: ArrayLike,
    coeffs: ArrayLike,
    x: ArrayLike,
    order: int = 4,
    *,
    derivative: int = 0,
    period: Any = None,
    extrapolate: str = "polynomial",
) -> jax.Array:
    """The value of a spline, or of a derivative of it, by the recursion of the paper's section 2.2.

    NaN in x gives NaN, and adds nothing to a gradient, so it can pad a batch as it does for `fit`.

    Args:
        knots: The n knots. They may decrease, as those of a wavelet on descending points do.
        coeffs: An array of shape ``(..., n + order - 2)``, or ``(..., n)`` with a period, in the order of the knots.
            Rows of an identity matrix give the B-splines themselves.
        x: Positions of any shape. Every series is evaluated at all of them: for its own points, use `jax.vmap`.
        order: The degree of the splines plus one.
        derivative: Its order, or 0 for the spline itself.
        period: The length after which the spline repeats. The knots then go once round the circle, and coefficient i
            belongs to the B-spline that begins at knot ``i - order // 2``.
        extrapolate: How the spline goes on beyond the knots: as its end ``"polynomial"``, as in SciPy, along its
            tangent (``"linear"``), or ``"constant"``. A circle has no ends.

    Returns:
        An array of shape ``coeffs.shape[:-1] + x.shape``.

    Examples:
        >>> knots = np.array([0.0, 1.0, 2.5, 4.0])
        >>> square = jaxbsw.splines.power_coefficients(knots)[2]
        >>> print(f"{jaxbsw.splines.evaluate(knots, square, 3.0, derivative=1):.4f}")
        6.0000
    """
    order, derivative = check_order(order), integer(derivative, "derivative", 0)
    choice(extrapolate, "extrapolate", list(_EXTRAPOLATIONS))
    if period is None:
        grid, _, origin, *_ = as_grid(knots, "knots", 2, either_way=True, centre=True)
    else:
        grid, _, origin, period, _ = as_circle(knots, "knots", 2, period, either_way=True, centre=True)
    coeffs = as_coefficients(coeffs, "coeffs", len(grid) + (order - 2 if period is None else 0))
    positions = read_beside(x, origin, period)
    xp = namespace(positions)
    known = xp.isfinite(positions).all(-1)
    # A missing point is evaluated somewhere, and masked at the very end, so that no derivative meets its NaN.
    positions = xp.where(known[..., None], positions, 0)
    points = (
        origin.offsets(positions) if period is None else within_few_periods(positions, origin, digits.split(period))
    )
    degree = _EXTRAPOLATIONS[extrapolate] if period is None else None
    values, columns = _values(
        grid, period, points.ravel(), known.ravel(), order=order, derivative=derivative, degree=degree
    )
    return _combine(coeffs, values, columns, known.ravel()).reshape(coeffs.shape[:-1] + points.shape)


@host_or_traced("order", "derivative", "degree")
def _values(
    knots: Array, period: Array | None, x: Array, known: Array, order: int, derivative: int, degree: int | None
) -> tuple[Array, Array]:
    """The B-splines that live at each x, and their coefficients' places. Beyond the ends they have this `degree`."""
    space = Space.on(knots, period, order)
    x, interval = space.locate(namespace(knots, x).where(known, x, knots[0]))
    values = (
        space.values(x, interval, derivative) if degree is None else space.continued(x, interval, derivative, degree)
    )
    return nan_unless(values, space.is_valid), space.coefficients(interval)


@compiled
def _combine(coeffs: Array, values: Array, columns: Array, known: Array) -> Any:
    values = values.astype(coeffs.real.dtype)
    total = sum(coeffs[..., column] * value for column, value in zip(columns, values, strict=True))
    return jnp.where(known, total, np.nan)


def moments(knots: ArrayLike, order: int = 4, *, count: int = 1, center: Any = 0.0) -> jax.Array:
    """The integral of ``(x - center) ** q`` times each B-spline: the moments M of the paper's section 3.4.

    Args:
        knots: The n knots, which increase or decrease.
        order: The degree of the splines plus one.
        count: The number of powers q, which begin at 0.
        center: One number, or one for each B-spline. Keep it near the knots that matter: powers about a far point lose
            their digits.

    Returns:
        An array of shape ``(count, n + order - 2)``.
    """
    order, count = check_order(order), integer(count, "count", 1)
    grid, last, origin, *_ = as_grid(knots, "knots", 2, either_way=True)
    return to_device(_moments(grid, last, _as_center(center, origin, len(grid) + order - 2), order=order, count=count))


@host_or_traced("order", "count")
def _moments(knots: Array, last: Scalar, center: Scalar, order: int, count: int) -> Any:
    values = direction(knots) * local_moments(coefficient_grid(knots, last, order), count, center, 1)
    return nan_unless(values, is_increasing(direction(knots) * knots, last))


def power_coefficients(knots: ArrayLike, order: int = 4, *, center: Any = 0.0) -> jax.Array:
    """The spline coefficients of ``(x - center) ** q``: the theorem "power coefficients" in the paper's section 2.2.

    Args:
        knots: The n knots, which increase or decrease.
        order: The degree of the splines plus one.
        center: One number, or one for each B-spline. Keep it near the knots that matter: powers about a far point lose
            their digits.

    Returns:
        An array of shape ``(order, n + order - 2)``, with the power q in row q.
    """
    order = check_order(order)
    grid, last, origin, *_ = as_grid(knots, "knots", 2, either_way=True)
    return to_device(_powers(grid, last, _as_center(center, origin, len(grid) + order - 2), order=order))


@host_or_traced("order")
def _powers(knots: Array, last: Scalar, center: Scalar, order: int) -> Any:
    values = local_powers(coefficient_grid(knots, last, order), center, 1)
    return nan_unless(values, is_increasing(direction(knots) * knots, last))


def _as_center(center: Any, origin: Origin, size: int) -> Scalar:
    points = origin.locate(center, "center", lenient=True)
    if points.shape not in ((), (size,)):
        raise ValueError(f"center must be one number, or {size}: one for each B-spline. Got shape {points.shape}.")
    # A Python number must not raise the precision of traced knots.
    return points if points.shape or is_traced(points) else float(points)
