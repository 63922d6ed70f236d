"""Penalised least squares in a space of splines. docs/method.md has the penalty.

A symmetric matrix is held as its diagonals 0, 1, ... here. Arrays of points have a row for each series, or one for all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine import Array, Band, namespace, segment_sums, solve_each, stop_gradient, symmetric, window
from .space import Space

Diagonals = Float[Array, "*series diagonals size"]
Rows = Float[Array, "#series _points"]
PerSeries = Float[Array, "..."]  # a number for each series, or one for all
Parts = Float[Array, "parts series points"]  # the real one, and perhaps the imaginary one
Coefficients = Float[Array, "series parts size"]


class Fitted(NamedTuple):
    """`determined` says whether the points and the penalty determine the coefficients."""

    coeffs: Coefficients
    determined: Bool[Array, " series"]


class Observed(NamedTuple):
    """The B-splines at the points. A point that does not count has the weight 0, and finite values."""

    values: Float[Array, "order _series points"]
    interval: Int[Array, "#series points"]
    weights: Float[Array, "series points"]

    @staticmethod
    def at(space: Space, x: Rows, weights: Rows, derivative: int = 0) -> "Observed":
        points, interval = space.locate(x.ravel())
        values = space.values(points, interval, derivative)
        return Observed(values.reshape(space.order, *x.shape), interval.reshape(x.shape), weights)

    @property
    def counting(self) -> Float[Array, "series 1 1"]:
        return (self.weights > 0).astype(self.weights.dtype).sum(-1)[:, None, None]

    @property
    def mean_weight(self) -> Float[Array, "series 1 1"]:
        return self.weights.sum(-1)[:, None, None] / namespace(self.weights).maximum(self.counting, 1)


def integrals(space: Space, derivative: int, power: int = 0, shares: Rows | None = None) -> Diagonals:
    """Those of the products of two derivatives, with each interval weighed by this `power` of its length.

    With `shares`, each series weighs the intervals by its row of those too. Gauss's rule is exact for the integrals.
    """
    ends, (nodes, masses) = space.ends, np.polynomial.legendre.leggauss(space.order)
    lengths = ends[1:] - ends[:-1]
    x = ends[:-1] + lengths * (nodes[:, None].astype(ends.dtype) + 1) / 2
    interval = np.tile(np.arange(len(lengths)), space.order)
    values = space.values(x.ravel(), interval, derivative).reshape(space.order, *x.shape)
    weights = masses[:, None].astype(ends.dtype) / 2 * lengths ** (power + 1)
    by_interval = (_products(values) * weights).sum(1)
    return _diagonals(space, by_interval if shares is None else by_interval[:, None] * shares)


def penalty(space: Space) -> Diagonals:
    """The sum over the intervals of ``h * integral of f'^2 + h^3 * integral of f''^2``. It has no unit.

    At order 2 the second term is zero, and the first is the sum of the squared differences of the coefficients. That
    sum serves order 1 too.
    """
    if space.order > 2:
        return integrals(space, 1, power=1) + integrals(space, 2, power=3)
    tied = np.ones(space.size, space.knots.dtype)  # to the next coefficient
    tied[-1] = space.period is not None
    return np.stack([tied + np.roll(tied, 1), -tied])


def sums(space: Space, observed: Observed, smoothing: PerSeries | None) -> Diagonals:
    """The matrix of the normal equations."""
    upper, _ = normal_equations(space, observed, observed.weights[None][:0])
    return upper if smoothing is None else with_penalty(upper, _scaled_penalty(space, observed, smoothing))


def fitted(space: Space, observed: Observed, y: Parts, smoothing: PerSeries) -> Fitted:
    """Without any point the coefficients are zero, if there is a penalty."""
    upper, sides = normal_equations(space, observed, y)
    empty = (observed.counting == 0) & (smoothing.reshape(-1, 1, 1) > 0)
    return solved(space, with_penalty(upper, _scaled_penalty(space, observed, smoothing), empty), sides)


def _scaled_penalty(space: Space, observed: Observed, smoothing: PerSeries) -> Diagonals:
    return smoothing.reshape(-1, 1, 1) * observed.mean_weight * penalty(space)


def normal_equations(space: Space, observed: Observed, y: Parts) -> tuple[Diagonals, Coefficients]:
    """The matrices and the right-hand sides of plain least squares."""
    products = _products(observed.values) * observed.weights
    terms = namespace(space, observed, y).concatenate([products, _times_values(observed, y)])
    found = segment_sums(terms, observed.interval, len(space.ends) - 1)  # one pass over the points for both
    return _diagonals(space, found[: len(products)]), _sides(space, found[len(products) :])


def right_sides(space: Space, observed: Observed, y: Parts) -> Coefficients:
    return _sides(space, segment_sums(_times_values(observed, y), observed.interval, len(space.ends) - 1))


def _times_values(observed: Observed, y: Parts) -> Float[Array, "_terms series points"]:
    terms = observed.values[:, None] * (observed.weights * y)
    return terms.reshape(len(terms) * len(y), *observed.weights.shape)


def _sides(space: Space, terms: Float[Array, "_terms series intervals"]) -> Coefficients:
    """From the sums of `_times_values` over each interval."""
    by_spline = terms.reshape(space.order, len(terms) // space.order, *terms.shape[1:])
    return space.collected(list(by_spline)).swapaxes(0, 1)


def with_penalty(upper: Diagonals, rough: Diagonals, empty: Bool[Array, "series 1 1"] | None = None) -> Diagonals:
    """An `empty` series gets the identity too, which settles the constant that the penalty leaves free."""
    total = window(upper, 0, rough.shape[-2], axis=-2) + rough
    identity = np.eye(total.shape[-2], 1, dtype=total.dtype)
    return total if empty is None else total + namespace(total, empty).where(empty, identity, 0)


def as_matrix(space: Space, upper: Diagonals) -> Band:
    return symmetric(Band(upper, period=0 if space.period is None else space.size))


def solved(space: Space, upper: Diagonals, sides: Coefficients) -> Fitted:
    matrix = as_matrix(space, upper)
    found = solve_each(matrix, with_probe(matrix, sides))
    return Fitted(found[:, :-1], probed_condition(matrix, found) < largest_condition(upper.dtype))


def with_probe(matrix: Band, sides: Coefficients) -> Float[Array, "series _sides size"]:
    """One more right-hand side, whose solution tells the condition of the matrix.

    The inverse of a Gram matrix of B-splines has the signs of a chessboard, so alternating signs bring out its norm.
    The constant is what the penalty does not see.
    """
    xp, pattern = namespace(matrix, sides), (0.5 + (-1) ** np.arange(matrix.rows)).astype(sides.dtype)
    return xp.concatenate([sides, xp.sqrt(stop_gradient(matrix.diagonal[:, None])) * pattern], axis=1)


def probed_condition(matrix: Band, solutions: Float[Array, "series _sides size"]) -> Float[Array, " series"]:
    """That of each matrix when it is scaled to a diagonal of ones, from the solutions `with_probe`."""
    xp, diagonal = namespace(matrix, solutions), stop_gradient(matrix.diagonal)
    sizes = abs(xp.sqrt(diagonal) * stop_gradient(solutions[:, -1]))
    return xp.where((diagonal > 0) & ~xp.isnan(sizes), sizes, np.inf).max(-1)


def largest_condition(dtype: np.dtype) -> float:
    """Beyond it, a matrix whose entries were rounded to `dtype` counts as singular."""
    return min(0.02 / float(np.finfo(dtype).eps), 1e12)


def _pairs(order: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(order) for second in range(first, order)]


def _products(values: Float[Array, " order *shape"]) -> Float[Array, " pairs *shape"]:
    return namespace(values).stack([values[first] * values[second] for first, second in _pairs(len(values))])


def _diagonals(space: Space, products: Float[Array, "pairs *series intervals"]) -> Diagonals:
    """From the sums of `_products` over each interval."""
    of = dict(zip(_pairs(space.order), products, strict=True))
    rows = [space.collected([of[t, t + j] for t in range(space.order - j)]) for j in range(space.order)]
    return namespace(products).stack(rows, axis=-2)
