"""Lifting steps, whatever family they come from, and the filters that they amount to (the paper's section 3.3).

A step is a band of stride 2 that gives new values to the even or to the odd slots. Its row begins at a neighbour of
the other parity, so where it starts tells which. By the theorem "wavelet transform from lifting factorisation", the
product of the inverse steps is [H G], with ``fine = H coarse + G details``. That of the forward steps is its inverse,
the transpose of the duals [H~ G~].
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from .._engine import Array, Band, namespace
from .._splines.grid import Grid, margin


class Lifting(NamedTuple):
    """The steps from the fine slots to coarse coefficients (even) and details (odd), and the steps back."""

    forward: list[Band]
    inverse: list[Band]


class Filters(NamedTuple):
    """The transposes of H, G, H~ and G~: each has a row for each pair, and a column for each fine slot."""

    refinement: Band
    wavelet: Band
    dual_refinement: Band
    dual_wavelet: Band


class OddEnds(NamedTuple):
    """Which end knots may fall on an odd slot."""

    start: bool
    end: bool


def three_point_step(parity: int, *weights: Float[Array, " pairs"]) -> Band:
    """Each slot of this parity becomes a combination of its left neighbour, itself and its right neighbour."""
    return Band(namespace(weights).stack(weights), parity - 1, 2)


def copy_ends(grid: Grid, ends: OddEnds) -> list[Band]:
    """An end knot on an odd slot stays in the coarse grid, so this step repeats its coefficient in the slot beyond."""
    if not any(ends):
        return []
    reach = margin(grid.order) + 1
    parity = (reach - 1) % 2
    start, end = grid.at_start(parity + reach) & ends.start, grid.at_end(parity - reach)
    left, own, right = (mask.astype(grid.knots.dtype) for mask in (end, ~(start | end), start))
    return [three_point_step(parity, left, own, right) if ends.start else three_point_step(parity, left, own)]


def apply_steps(
    steps: list[Band], slots: Sequence[Inexact[Array, "*batch pairs"]]
) -> list[Inexact[Array, "*batch pairs"]]:
    """The even and the odd slots after the steps."""
    slots = list(slots)
    for band in steps:
        from_even, from_odd = (phase(part) for phase, part in zip(band.phases(), slots, strict=True))
        slots[(band.start + 1) % 2] = from_even + from_odd
    return slots


def _product(steps: list[Band], ones: Array) -> list[Band]:
    """The even and the odd rows of the matrix of `apply_steps`."""
    rows = [Band(ones[None], parity, 2) for parity in (0, 1)]
    rows[(steps[0].start + 1) % 2] = steps[0]
    for band in steps[1:]:
        products = [phase @ row for phase, row in zip(band.phases(), rows, strict=True) if phase.taps]
        rows[(band.start + 1) % 2] = sum(products[1:], start=products[0])
    return rows


def filters_of(steps: Lifting, grid: Grid, below: int, above: int) -> Filters:
    """Multiply the steps out. A coarse scaling function reaches `below` and `above` slots to its sides."""
    ones = namespace(grid).ones_like(grid.knot(0))
    dual_refinement, dual_wavelet = _product(steps.forward, ones)
    even, odd = (rows.phases() for rows in _product(steps.inverse, ones))
    refinement, wavelet = (Band.from_phases(a.transpose(), b.transpose()) for a, b in zip(even, odd, strict=True))

    def without_padding(band: Band, live_rows: Array) -> Band:
        return band.holding(band.values * (live_rows & grid.live(np.arange(band.start, band.stop)[:, None])))

    coarse, details = grid.live(stride=2), grid.live_details()
    return Filters(
        refinement=without_padding(refinement.within(-below, above + 1), coarse),
        wavelet=without_padding(wavelet, details),
        dual_refinement=without_padding(dual_refinement, coarse),
        dual_wavelet=without_padding(dual_wavelet.within(1 - above, below + 2), details),
    )
