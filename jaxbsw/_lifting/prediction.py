"""A prediction step whose weights come from a user's rule. The rest is as for the Deslauriers-Dubuc wavelets."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, namespace
from .._inputs.options import MAX_ORDER, integer
from .._splines.grid import Grid
from .interpolating import nearest_even, prediction_steps
from .steps import Lifting, OddEnds


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A family of wavelets of your own, for the `family` of `design` and `design_for_samples`.

    Each level removes every other point. Its detail is its value less a weighted sum of the values at its nearest kept
    points, and `rule` gives the weights. The library adds the ends and the update. The wavelet has one coefficient for
    each point, and is differentiable in whatever the rule closes over.

    Args:
        rule: ``rule(offsets, used)`` returns the weights. All three arrays have the shape ``(..., neighbours)``.
            `offsets` holds the positions of the neighbours less that of the removed point, in the order and the unit
            of x, or in seconds for times. On a level with too few points, `used` is false for the last entries; their
            offsets are distinct stand-ins, and their weights are ignored. The rule is called once for all levels,
            with float64 NumPy arrays if the points are concrete.
        neighbours: How many kept points predict a removed one, up to 16. Half lie on each side, and an odd one before.
            Near an end they shift inwards.

    Examples:
        >>> def inverse_distance(offsets, used):
        ...     weights = used / abs(offsets)
        ...     return weights / weights.sum(-1, keepdims=True)
        >>> x = np.arange(20.0) ** 1.5
        >>> w = jaxbsw.design_for_samples(x, levels=2, family=jaxbsw.Prediction(inverse_distance, neighbours=2))
        >>> bool(abs(jaxbsw.wavedec(3 * x + 1, w)[1]).max() < 1e-4)  # on two neighbours, this is linear interpolation
        True
    """

    rule: Callable[[Any, Any], Any]
    neighbours: int = 4

    def __post_init__(self) -> None:
        if not callable(self.rule):
            raise TypeError(f"rule must be a function of (offsets, used) that returns weights, not {self.rule!r}.")
        integer(self.neighbours, "neighbours", 1, MAX_ORDER)


class Neighbours(NamedTuple):
    """What a rule is asked about each pair. Pairs without a detail are not `real`, and hold anything."""

    offsets: Float[Array, "neighbours pairs"]
    used: Bool[Array, "neighbours pairs"]
    real: Bool[Array, " pairs"]


def neighbours_of(grid: Grid, count: int) -> Neighbours:
    """Missing neighbours go on beyond the last, so that a rule that divides by their differences gets no NaN."""
    xp, candidates, place = namespace(grid), nearest_even(grid, count), np.arange(count)[:, None]
    found = candidates.used.sum(0)
    chosen = xp.argmax(candidates.used, axis=0) + xp.clip(place, 0, xp.maximum(found - 1, 0))
    offsets = xp.take_along_axis(candidates.knots, chosen, axis=0) - grid.knot(1)
    beyond = xp.maximum(place + 1 - found, 0).astype(offsets.dtype)
    return Neighbours(offsets + 2 * grid.unit * beyond, place < found, grid.live_details())


def rule_steps(grid: Grid, ends: OddEnds, weights: Float[Array, "neighbours pairs"] | None, count: int) -> Lifting:
    """The steps for the `weights` that a rule gave. Without any, they show the shape of the filters."""
    xp, used = namespace(grid, weights), nearest_even(grid, count).used
    weights = xp.zeros((count, len(grid.index)), grid.knots.dtype) if weights is None else weights
    place = xp.clip(xp.cumsum(used, axis=0) - 1, 0, count - 1)
    weights = xp.where(used, xp.take_along_axis(weights, place, axis=0), 0)
    # An end knot on an odd slot has no detail, since it stays in the coarse grid. Whatever the rule, its copy there
    # must predict it.
    side = np.arange(len(used))[:, None] - len(used) // 2
    own_copy = xp.where(grid.at_start(1), side == -1, side == 0).astype(weights.dtype)
    return prediction_steps(grid, ends, xp.where(grid.live_details(), weights, own_copy))
