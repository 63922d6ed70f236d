"""Penalised least squares in a space of splines. docs/method.md has the penalty.

A symmetric matrix is held as its diagonals 0, 1, ... here. Arrays of points have a row for each series, or one for all.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine import Array, Band, Scalar, namespace, segment_sums, solve_each, stop_gradient, symmetric, window
from .space import Space

Diagonals = Float[Array, "*series diagonals size"]
Rows = Float[Array, "#series points"]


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


def integrals(space: Space, derivative: int, power: int = 0) -> Diagonals:
    """Those of the products of two derivatives, with each interval weighed by this `power` of its length.

    Gauss's rule is exact for them.
    """
    ends, (nodes, masses) = space.ends, np.polynomial.legendre.leggauss(space.order)
    lengths = ends[1:] - ends[:-1]
    x = ends[:-1] + lengths * (nodes[:, None].astype(ends.dtype) + 1) / 2
    interval = np.tile(np.arange(len(lengths)), space.order)
    values = space.values(x.ravel(), interval, derivative).reshape(space.order, *x.shape)
    weights = masses[:, None].astype(ends.dtype) / 2 * lengths ** (power + 1)
    return _diagonals(space, (_products(values) * weights).sum(1))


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


def sums(space: Space, observed: Observed, smoothing: Scalar | None) -> Diagonals:
    """The matrix of the normal equations."""
    return _normal_equations(space, observed, observed.weights[None][:0], smoothing)[0]


def fitted(
    space: Space, observed: Observed, y: Float[Array, "parts series points"], smoothing: Scalar
) -> tuple[Float[Array, "series parts size"], Bool[Array, " series"]]:
    """The coefficients, and whether the points and the penalty determine them. Without any point they are zero."""
    xp = namespace(space, observed, y, smoothing)
    upper, sides = _normal_equations(space, observed, y, smoothing)
    identity = np.eye(upper.shape[-2], 1, dtype=upper.dtype)
    upper = upper + xp.where((observed.counting == 0) & (smoothing > 0), identity, 0)

    # The inverse of a Gram matrix of B-splines has the signs of a chessboard, so alternating signs bring out its norm.
    # The constant is what the penalty does not see.
    scale = xp.sqrt(stop_gradient(upper[:, :1]))
    probe = scale * (0.5 + (-1) ** np.arange(space.size)).astype(upper.dtype)
    matrix = symmetric(Band(upper, period=0 if space.period is None else space.size))
    found = solve_each(matrix, xp.concatenate([sides, probe], axis=1))
    determined = (scale > 0) & (abs(scale * found[:, -1:]) < largest_condition(upper.dtype))
    return found[:, :-1], determined.all((1, 2))


def largest_condition(dtype: np.dtype) -> float:
    """Beyond it, a matrix whose entries were rounded to `dtype` counts as singular."""
    return min(0.02 / float(np.finfo(dtype).eps), 1e12)


def _normal_equations(
    space: Space, observed: Observed, y: Float[Array, "parts series points"], smoothing: Scalar | None
) -> tuple[Diagonals, Float[Array, "series parts size"]]:
    xp, (values, interval, weights) = namespace(space, observed, y), observed
    products, with_y = _products(values) * weights, values[:, None] * (weights * y)
    terms = xp.concatenate([products, with_y.reshape(space.order * len(y), *weights.shape)])
    found = segment_sums(terms, interval, len(space.ends) - 1)
    upper = _diagonals(space, found[: len(products)])
    sides = space.collected(list(found[len(products) :].reshape(space.order, len(y), *found.shape[1:])))
    if smoothing is not None:
        rough = penalty(space)
        upper = window(upper, 0, len(rough), axis=-2) + smoothing * observed.mean_weight * rough
    return upper, sides.swapaxes(0, 1)


def _pairs(order: int) -> list[tuple[int, int]]:
    return [(first, second) for first in range(order) for second in range(first, order)]


def _products(values: Float[Array, " order *shape"]) -> Float[Array, " pairs *shape"]:
    return namespace(values).stack([values[first] * values[second] for first, second in _pairs(len(values))])


def _diagonals(space: Space, products: Float[Array, "pairs *series intervals"]) -> Diagonals:
    """From the sums of `_products` over each interval."""
    of = dict(zip(_pairs(space.order), products, strict=True))
    rows = [space.collected([of[t, t + j] for t in range(space.order - j)]) for j in range(space.order)]
    return namespace(products).stack(rows, axis=-2)
