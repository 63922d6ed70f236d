"""B-spline values, moments and power coefficients (the paper's section 2.2), each from a local window of knots."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .._engine import Array, Scalar, namespace, taken
from .grid import Grid


def basis_values(
    knots: Float[Array, " knots"],
    last: Scalar,
    interval: Int[Array, " points"],
    x: Float[Array, " points"],
    order: int,
    derivative: int = 0,
) -> Float[Array, "order points"]:
    """At each x, the `order` B-splines that live on its knot `interval`.

    Entry t belongs to coefficient ``interval + t``. This is the Cox-de Boor recursion of the definition
    "B-splines", whose last `derivative` stages differentiate.
    """
    values = blossoms(knots, last, interval, [x] * (order - 1 - derivative), order)
    return values * (derivative < order) + namespace(x).zeros_like(x)


def blossoms(
    knots: Float[Array, " knots"], last: Scalar, interval: Int[Array, " points"], arguments: list[Array], order: int
) -> Float[Array, "order points"]:
    """The same recursion, with its own x for each stage. Stages without one differentiate.

    With the inner knots of a B-spline on other knots as `arguments`, it weighs the coefficients into that one's.
    """
    xp = namespace(knots, last, interval, arguments)
    offsets = np.arange(2 - order, order)
    knot = dict(zip(offsets.tolist(), taken(knots, interval + offsets[:, None], last), strict=True))
    values = [xp.ones_like(interval, xp.result_type(knots, *arguments))]
    for degree in range(1, order):
        raised = [xp.zeros_like(values[0])]
        for t, value in enumerate(values):
            low, high = knot[t + 1 - degree], knot[t + 1]
            x = arguments[degree - 1] if degree <= len(arguments) else None
            falling, rising = (-degree, degree) if x is None else (high - x, x - low)
            share = value / (high - low)
            raised[-1] = raised[-1] + falling * share
            raised.append(rising * share)
        values = raised
    return xp.stack(values)


def local_moments(grid: Grid, count: int, centre: Scalar, unit: Scalar) -> Float[Array, "count rows"]:
    """The integrals of ``((x - centre) / unit) ** q`` against each B-spline, in `unit`.

    They are complete homogeneous symmetric polynomials in the B-spline's knots.
    """
    order = grid.order
    knots = [(grid.knot(j - order // 2) - centre) / unit for j in range(order + 1)]
    sums = _symmetric(knots, count, repeats=True)
    mass = (grid.knot((order + 1) // 2) - grid.knot(-(order // 2))) / (unit * order)
    return namespace(mass).stack([mass * total / math.comb(order + q, q) for q, total in enumerate(sums)])


def local_powers(grid: Grid, centre: Scalar, unit: Scalar) -> Float[Array, "order rows"]:
    """Each B-spline's coefficient in ``((x - centre) / unit) ** q``, for q < order.

    By the theorem "power coefficients", which is Marsden's identity, each is the mean of all products of q of the
    B-spline's inner knots.
    """
    order = grid.order
    knots = [(grid.knot(j - order // 2) - centre) / unit for j in range(1, order)]
    ones = namespace(grid).ones_like(grid.knot(0))
    sums = _symmetric(knots, order, repeats=False)
    return namespace(ones).stack([ones * total / math.comb(order - 1, q) for q, total in enumerate(sums)])


def _symmetric(variables: list[Array], count: int, repeats: bool) -> list[Any]:
    """The sums of all products of q of the `variables`, for q < count."""
    sums: list[Any] = [1.0] + [0.0] * (count - 1)
    for variable in variables:
        for q in range(1, count) if repeats else range(count - 1, 0, -1):
            sums[q] = sums[q] + variable * sums[q - 1]
    return sums
