"""The fit that chooses its smoothing for each series, by restricted likelihood. docs/method.md has the formulas."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from .._engine import Array, namespace, scan, solve_with_determinants, stop_gradient
from .regression import (
    Diagonals,
    Fitted,
    Observed,
    Parts,
    Rows,
    as_matrix,
    integrals,
    largest_condition,
    normal_equations,
    penalty,
    probed_condition,
    right_sides,
    solved,
    with_penalty,
    with_probe,
)
from .space import Space

Numbers = Float[Array, " series"]

# The search tries these powers of ten, in units of the median weight.
_COARSE = (0, 3, -3, -6, -9)
# It tries this one too, or one that lies so many below the lightest weight if that is lower.
_LOWEST, _BELOW_LIGHTEST = -12, 4
# Then it tries either side of the best so far, at each of these distances.
_DISTANCES = (1.5, 0.75, 0.375)
# The penalty on the slope beyond the data is so many times the smoothing, and at most so large.
_STIFFER, _STIFFEST = 1e4, 10
# The weights and the smoothing keep these factors away from the condition at which a matrix counts as singular.
_WEIGHT_MARGIN, _SMOOTHING_MARGIN = 1e4, 10


def fitted_with_own_smoothing(space: Space, observed: Observed, x: Rows, y: Parts) -> Fitted:
    """Derivatives take the size of the penalty as fixed."""
    xp, observed = namespace(space, observed, y), observed._replace(weights=_over_median(observed.weights))
    (upper, sides), rough, empty = normal_equations(space, observed, y), penalty(space), observed.counting == 0
    criterion = _criterion(space, observed, y, with_penalty(upper, 0 * rough, empty), rough)
    smoothing = 10 ** _least(criterion, _lowest_exponent(observed.weights))[:, None, None]
    total = smoothing * rough
    if space.period is None and space.order > 2:  # below that order, the penalty alone keeps the ends flat
        slopes = integrals(space, 1, power=1, shares=_beyond_data(space, x, observed.weights))
        total = total + xp.minimum(_STIFFER * smoothing, _STIFFEST) * slopes
    return solved(space, with_penalty(upper, total, empty), sides)


def _over_median(weights: Rows) -> Rows:
    """The largest are cut off where the fit passes through their points anyway, and the others would be lost beside."""
    xp, fixed = namespace(weights), stop_gradient(weights)
    if not weights.shape[-1]:
        return weights
    middle = weights.shape[-1] - 1 - (fixed > 0).sum(-1, keepdims=True) // 2
    median = xp.take_along_axis(xp.sort(fixed, axis=-1), xp.maximum(middle, 0), axis=-1)
    median = xp.where(median > 0, median, 1)
    return xp.minimum(weights, median * largest_condition(weights.dtype) / _WEIGHT_MARGIN) / median


def _beyond_data(space: Space, x: Rows, weights: Rows) -> Float[Array, "series intervals"]:
    """For each interval, 0 if it is not beyond the first or the last point, rising to 1 at its own length from them.

    So the fit changes continuously as a point or a knot moves.
    """
    xp, ends = namespace(space, x, weights), space.ends
    first = xp.where(weights > 0, space.sign * x, np.inf).min(-1, keepdims=True, initial=np.inf)
    last = xp.where(weights > 0, space.sign * x, -np.inf).max(-1, keepdims=True, initial=-np.inf)
    distance, length = xp.maximum(first - ends[1:], ends[:-1] - last), ends[1:] - ends[:-1]
    return xp.clip(distance, 0, length) / length


def _criterion(
    space: Space, observed: Observed, y: Parts, upper: Diagonals, rough: Diagonals
) -> Callable[[Numbers], Numbers]:
    """Minus twice the log of the restricted likelihood and of a prior, as a function of log10 of the smoothing.

    It has no derivatives.
    """
    observed, y, upper, rough = stop_gradient((observed, y, upper, rough))
    xp, weights, precision = namespace(space, observed, y), observed.weights, np.finfo(y.dtype)
    # Scaled and centred, the squares neither overflow nor cancel.
    size = xp.abs(y).max((0, 2), keepdims=True, initial=0)
    y = y / xp.where(size > 0, size, 1)
    rounding = (100 * precision.eps) ** 2 * (weights * y**2).sum((0, 2)) + precision.tiny
    y = y - (weights * y).sum(-1, keepdims=True) / xp.maximum(weights.sum(-1, keepdims=True), 1)

    sides, plain, rough_matrix = right_sides(space, observed, y), as_matrix(space, upper), as_matrix(space, rough)
    places = space.coefficients(observed.interval.ravel()).reshape(observed.values.shape)
    freedom = xp.maximum(observed.counting[:, 0, 0] - 1, 0)

    def criterion(exponent: Numbers) -> Numbers:
        smoothing = 10**exponent
        matrix = plain.holding(plain.values + smoothing[:, None, None] * rough_matrix.values)
        found, log_determinant = solve_with_determinants(matrix, with_probe(matrix, sides))
        coeffs = found[:, :-1].swapaxes(0, 1)
        # With uneven weights, the sum of squares that follows from the normal equations would be all rounding.
        curve = sum(
            xp.take_along_axis(coeffs, place[None], axis=-1) * value
            for place, value in zip(places, observed.values, strict=True)
        )
        roughness = xp.maximum((coeffs * rough_matrix(coeffs)).sum((0, 2)), 0)
        squares = (weights * (y - curve) ** 2).sum((0, 2)) + smoothing * roughness + rounding
        deviance = freedom * xp.log(squares) + log_determinant - (space.size - 1) * xp.log(smoothing)
        usable = probed_condition(matrix, found) < largest_condition(y.dtype) / _SMOOTHING_MARGIN
        return xp.where(usable & xp.isfinite(deviance), len(y) * deviance + exponent**2, np.inf)

    return criterion


def _lowest_exponent(weights: Rows) -> Numbers:
    """One at which the penalty overrules no point, however light."""
    xp = namespace(weights)
    lightest = xp.where(weights > 0, stop_gradient(weights), 1).min(-1, initial=1)
    return xp.maximum(xp.minimum(xp.log10(lightest) - _BELOW_LIGHTEST, _LOWEST), np.finfo(weights.dtype).minexp / 10)


def _least(criterion: Callable[[Numbers], Numbers], lowest: Numbers) -> Numbers:
    """The best exponent of each series. The steps are the same for all, so one compiled loop serves a batch."""
    xp, zeros = namespace(lowest), 0 * lowest
    # Each trial lies at an offset from the centre. Some first move the centre to the best exponent so far.
    either_side = [zeros + side * distance for distance in _DISTANCES for side in (-1, 1)]
    offsets = xp.stack([*(zeros + exponent for exponent in _COARSE), lowest, *either_side])
    moves = np.array([False] * (len(_COARSE) + 1) + [True, False] * len(_DISTANCES))

    def trial(state: tuple[Numbers, Numbers, Numbers], step: tuple[Numbers, Any]) -> tuple[Any, None]:
        (centre, best, least), (offset, move) = state, step
        centre = xp.where(move, best, centre)
        value = criterion(centre + offset)
        return (centre, xp.where(value < least, centre + offset, best), xp.minimum(value, least)), None

    (_, best, _), _ = scan(trial, (zeros, zeros, zeros + np.inf), (offsets, moves))
    return best
