"""Wavelets with a single prediction step, whose coarse coefficients before the update are the even values themselves.

The paper compares its B-splines with those of Deslauriers and Dubuc in section 5. They predict each odd value by the
polynomial through its nearest even neighbours.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, Band, barrier, namespace, safe_divide
from .._splines.grid import Grid
from .steps import Lifting, OddEnds, copy_ends


class Candidates(NamedTuple):
    """The even knots that may predict the odd knot of each pair, and those among them that are `used`."""

    knots: Float[Array, "candidates pairs"]
    used: Bool[Array, "candidates pairs"]


def nearest_even(grid: Grid, count: int) -> Candidates:
    """The `count` nearest: half on each side, shifted inwards near an end, and fewer on a grid that has too few."""
    xp, each_side = namespace(grid), max(count - 1, 1)
    offsets = np.arange(1 - each_side, each_side + 1)[:, None]
    live = grid.live(2 * offsets, stride=2)
    on_left, on_right = live[:each_side].sum(0), live[each_side:].sum(0)
    from_left, from_right = xp.maximum((count + 1) // 2, count - on_right), xp.maximum(count // 2, count - on_left)
    used = live & (offsets > -from_left) & (offsets <= from_right)
    return Candidates(xp.stack([grid.knot(2 * j) for j in offsets.ravel().tolist()]), used)


def lagrange_weights(candidates: Candidates, target: Float[Array, " pairs"]) -> Float[Array, "candidates pairs"]:
    """The weight of node x_j at x is the product of (x - x_k) / (x_j - x_k) over the other nodes that are used."""
    xp, (nodes, used) = namespace(candidates, target), candidates
    weights, index = used.astype(target.dtype), np.arange(len(nodes))[:, None]
    for k, (node, counts) in enumerate(zip(nodes, used, strict=True)):
        weights = weights * xp.where(used & counts & (index != k), safe_divide(target - node, nodes - node), 1)
    return weights


def lagrange_steps(grid: Grid, ends: OddEnds, order: int) -> Lifting:
    """Deslauriers-Dubuc."""
    weights = lagrange_weights(nearest_even(grid, order), grid.knot(1))
    return prediction_steps(grid, ends, barrier(weights, padded=True))


def given_steps(grid: Grid, ends: OddEnds, weights: Float[Array, "count pairs"] | None, count: int) -> Lifting:
    """With these `weights` for the even slots around each odd one. Without any, the steps show the filters' shape."""
    zeros = namespace(grid).zeros((count, len(grid.index)), grid.knots.dtype)
    return prediction_steps(grid, ends, zeros if weights is None else weights)


def prediction_steps(grid: Grid, ends: OddEnds, weights: Float[Array, "candidates pairs"]) -> Lifting:
    """The detail is the odd value less the weighted sum of the even ones around it."""
    prediction = Band(weights, 1 - len(weights) // 2)
    identity = Band.diagonal_of(namespace(grid, weights).ones_like(grid.knot(1)))
    forward, inverse = (Band.from_phases(band, identity) for band in (-prediction, prediction))
    return Lifting([*copy_ends(grid, ends), forward], [inverse])
