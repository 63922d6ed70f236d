"""Lifting steps, whatever family they come from, and the filters that they amount to.

A step is a band of stride 2 that gives new values to the even or to the odd slots. Its row begins at a neighbour of
the other parity, so where it starts tells which.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Inexact

from .._algebra.backend import Array, namespace
from .._algebra.band import Band
from .._splines.grid import Grid

Steps: TypeAlias = list[Band]


def run(steps: Steps, slots: Sequence[Inexact[Array, "*batch pairs"]]) -> list[Inexact[Array, "*batch pairs"]]:
    """Apply the steps to the even and the odd slots."""
    slots = list(slots)
    for band in steps:
        from_even, from_odd = (phase(part) for phase, part in zip(band.phases(), slots, strict=True))
        slots[(band.start + 1) % 2] = from_even + from_odd
    return slots


def _product(steps: Steps, ones: Array) -> list[Band]:
    """The even and the odd rows of the matrix of `run`."""
    rows = [Band(ones[None], parity, 2) for parity in (0, 1)]
    rows[(steps[0].start + 1) % 2] = steps[0]
    for band in steps[1:]:
        products = [phase @ row for phase, row in zip(band.phases(), rows, strict=True) if phase.taps]
        rows[(band.start + 1) % 2] = sum(products[1:], start=products[0])
    return rows


def filters(forward: Steps, inverse: Steps, grid: Grid, below: int, above: int) -> list[Band]:
    """The refinement, the wavelets and their duals, with a row for each pair and a column for each slot.

    A coarse scaling function reaches `below` and `above` slots to its sides. Padding is zero.
    """
    ones = namespace(grid).ones_like(grid.knot(0))
    dual_refinement, dual_wavelet = _product(forward, ones)
    even, odd = (rows.phases() for rows in _product(inverse, ones))
    refinement, wavelet = (Band.from_phases(a.transpose(), b.transpose()) for a, b in zip(even, odd, strict=True))
    bands = refinement.within(-below, above + 1), wavelet, dual_refinement, dual_wavelet.within(1 - above, below + 2)
    rows = [grid.live(stride=2), grid.live_details()] * 2
    return [
        band.holding(band.values * (live & grid.live(np.arange(band.start, band.stop)[:, None])))
        for band, live in zip(bands, rows, strict=True)
    ]
