"""The lifting steps of the B-spline and the Deslauriers-Dubuc families. docs/method.md has the formulas."""

import dataclasses
import math

from .._algebra.backend import Array, divide, namespace
from .._algebra.band import Band
from .._algebra.polyphase import Filter
from .grid import Grid, margin
from .level import Filters
from .steps import Scheme, Step, product


def bspline_scheme(grid: Grid, odd_start: bool, odd_end: bool) -> Scheme:
    """The paper's main proposition. The flags say which end knots may fall on an odd slot."""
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
    copies = _copy_ends(grid, odd_start, odd_end)
    if copies and final:
        # Only the first step reads the copies, so it can take them from their source and save a pass.
        both = product([*copies, forward[0]], xp.ones_like(left))
        copies, forward[0] = [], Step(even=both.even) if forward[0].even else Step(odd=both.odd)
    return Scheme((*copies, *forward), tuple(reversed(inverse)))


def trimmed(filters: Filters, below: int, above: int) -> Filters:
    """Drop the diagonals that are zero, given the slots that a coarse scaling function reaches on each side."""
    return dataclasses.replace(
        filters,
        refinement=filters.refinement.within(-below, above),
        dual_wavelet=filters.dual_wavelet.within(1 - above, 1 + below),
    )


def interpolating_scheme(grid: Grid, odd_start: bool, odd_end: bool, order: int) -> Scheme:
    """Predict each odd value by the polynomial through the `order` nearest even ones.

    Near an end the nodes shift inwards, and on a grid with too few of them the degree drops.
    """
    xp = namespace(grid)
    offsets = range(2 - order, order)
    live = {j: grid.live(2 * j, stride=2) for j in offsets}
    on_left = sum(live[j].astype(int) for j in offsets if j <= 0)
    on_right = sum(live[j].astype(int) for j in offsets if j > 0)
    from_left, from_right = xp.maximum(order // 2, order - on_right), xp.maximum(order // 2, order - on_left)
    used = {j: live[j] & (j > -from_left) & (j <= from_right) for j in offsets}
    nodes, target = {j: grid.knot(2 * j) for j in offsets}, grid.knot(1)

    def lagrange(j: int) -> Array:
        others = (k for k in offsets if 0 < abs(k - j) < order)
        ratios = (xp.where(used[k], divide(target - nodes[k], nodes[j] - nodes[k]), 1) for k in others)
        return xp.where(used[j], math.prod(ratios), 0)

    prediction = Band(xp.stack([lagrange(j) for j in offsets]), offsets[0])
    identity = Band.diagonal_of(xp.ones_like(target))
    forward, inverse = (Step(odd=Filter(band, identity)) for band in (-prediction, prediction))
    return Scheme((*_copy_ends(grid, odd_start, odd_end), forward), (inverse,))


def _copy_ends(grid: Grid, odd_start: bool, odd_end: bool) -> list[Step]:
    """An end knot on an odd slot stays in the coarse grid: repeat the end coefficient in the slot beyond."""
    if not (odd_start or odd_end):
        return []
    reach = margin(grid.order) + 1
    parity = (reach - 1) % 2
    start, end = grid.at_start(parity + reach) & odd_start, grid.at_end(parity - reach)
    left, own, right = (mask.astype(grid.knots.dtype) for mask in (end, ~(start | end), start))
    return [_step(parity, left, own, right) if odd_start else _step(parity, left, own)]


def _step(parity: int, left: Array, own: Array, *right: Array) -> Step:
    """Each slot of this parity becomes a combination of its left neighbour, itself and its right neighbour."""
    itself = Band.diagonal_of(own)
    neighbours = Band(namespace(left, right).stack([left, *right]), parity - 1)
    return Step(odd=Filter(neighbours, itself)) if parity else Step(even=Filter(itself, neighbours))
