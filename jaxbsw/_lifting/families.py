"""The lifting steps of the B-spline and the Deslauriers-Dubuc families. docs/method.md has the formulas.

Each family returns its steps from the fine slots to coarse coefficients (even) and details (odd), and those back.
`odd_start` and `odd_end` say which end knots may fall on an odd slot.
"""

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import divide, kept
from .._algebra.backend import Array, namespace
from .._algebra.band import Band
from .._splines.grid import Grid, margin
from .steps import Steps


def knots_needed(family: str, order: int) -> int:
    """How many slots away the steps read a knot."""
    return 2 * order - 2 if family == "interpolating" else margin(order) * 2 + 2


def bspline_steps(grid: Grid, odd_start: bool, odd_end: bool) -> tuple[Steps, Steps]:
    """The paper's main proposition."""
    xp = namespace(grid)
    order, final = grid.order, margin(grid.order)
    forward, inverse = [], []
    for s in range(final + 1):
        parity = (final - s + 1) % 2
        inner, outer = final - s, final + s + 1
        leftmost = parity - outer + order % 2 * min(s + 1, 2)
        low, high = grid.knot(leftmost), grid.knot(parity + outer)
        before, after = grid.knot(parity - inner), grid.knot(parity + inner)
        left, right = divide(high - after, high - low), divide(before - low, high - low)
        if s == final:
            # Beyond the ends, predict from the inner neighbour alone.
            left, right = left + grid.at_end(leftmost), right + grid.at_start(parity + outer)
            ones = xp.ones_like(left)
            forward.append(_step(parity, -left, ones, -right))
            inverse.append(_step(parity, left, ones, right))
        else:
            # Where both knots to be removed are an end knot, the step only moves a coefficient outwards.
            start, end = grid.at_start(parity + inner), grid.at_end(parity - inner)
            left, right = xp.where(start | end, 0, left), xp.where(start | end, 0, right)
            own = divide(after - before, high - low)
            gain = divide(high - low, after - before)
            forward.append(_step(parity, end - left * gain, gain, start - right * gain))
            inverse.append(_step(parity, left + start, own, right + end))
    return _copy_ends(grid, odd_start, odd_end) + forward, inverse[::-1]


def interpolating_steps(grid: Grid, odd_start: bool, odd_end: bool, order: int) -> tuple[Steps, Steps]:
    """Predict each odd value by the polynomial through the `order` nearest even ones.

    Near an end the nodes shift inwards, and on a grid with too few of them the degree drops.
    """
    xp = namespace(grid)
    offsets = np.arange(2 - order, order)[:, None]
    live = grid.live(2 * offsets, stride=2)
    on_left, on_right = live[: order - 1].sum(0), live[order - 1 :].sum(0)
    from_left, from_right = xp.maximum(order // 2, order - on_right), xp.maximum(order // 2, order - on_left)
    used = live & (offsets > -from_left) & (offsets <= from_right)
    nodes, target = xp.stack([grid.knot(2 * j) for j in range(2 - order, order)]), grid.knot(1)

    lagrange = used.astype(target.dtype)
    for k, (node, counts) in enumerate(zip(nodes, used, strict=True)):
        others = used & counts & (offsets != offsets[k])
        lagrange = lagrange * xp.where(others, divide(target - node, nodes - node), 1)
    prediction = Band(kept(lagrange, padded=True), 2 - order)
    identity = Band.diagonal_of(xp.ones_like(target))
    forward, inverse = (Band.from_phases(band, identity) for band in (-prediction, prediction))
    return [*_copy_ends(grid, odd_start, odd_end), forward], [inverse]


def _copy_ends(grid: Grid, odd_start: bool, odd_end: bool) -> Steps:
    """An end knot on an odd slot stays in the coarse grid: repeat the end coefficient in the slot beyond."""
    if not (odd_start or odd_end):
        return []
    reach = margin(grid.order) + 1
    parity = (reach - 1) % 2
    start, end = grid.at_start(parity + reach) & odd_start, grid.at_end(parity - reach)
    left, own, right = (mask.astype(grid.knots.dtype) for mask in (end, ~(start | end), start))
    return [_step(parity, left, own, right) if odd_start else _step(parity, left, own)]


def _step(parity: int, *weights: Float[Array, " pairs"]) -> Band:
    """Each slot of this parity becomes a combination of its left neighbour, itself and its right neighbour."""
    return Band(namespace(weights).stack(weights), parity - 1, 2)
