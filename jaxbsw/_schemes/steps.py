"""Lifting steps, whatever family they come from, and the filters that they amount to."""

from collections.abc import Sequence

from .._algebra.backend import Array, namespace, pytree
from .._algebra.band import Band
from .._algebra.polyphase import Blocks, Filter
from .grid import Grid
from .level import Filters


@pytree
class Step:
    """New values for the even or the odd slots, from the old values of both. `None` leaves a parity alone."""

    even: Filter | None = None
    odd: Filter | None = None

    def __call__(self, even: Array, odd: Array) -> tuple[Array, Array]:
        return (self.even(even, odd) if self.even else even), (self.odd(even, odd) if self.odd else odd)

    def after(self, blocks: Blocks) -> Blocks:
        return Blocks(
            self.even.after(blocks) if self.even else blocks.even, self.odd.after(blocks) if self.odd else blocks.odd
        )


def run(steps: Sequence[Step], even: Array, odd: Array) -> tuple[Array, Array]:
    for step in steps:
        even, odd = step(even, odd)
    return even, odd


def product(steps: Sequence[Step], ones: Array) -> Blocks:
    """The matrix of `run`. `ones` has an entry for each pair."""
    identity = Band.diagonal_of(ones)
    zero = identity.keep(0, 0)
    blocks = Blocks(Filter(identity, zero), Filter(zero, identity))
    for step in steps:
        blocks = step.after(blocks)
    return blocks


@pytree
class Scheme:
    """The steps from the fine slots to coarse coefficients (even) and details (odd), and back."""

    forward: tuple[Step, ...]
    inverse: tuple[Step, ...]

    def filters(self, grid: Grid) -> Filters:
        ones = namespace(grid, self).ones_like(grid.knot(0))
        analysis, synthesis = product(self.forward, ones), product(self.inverse, ones).transpose()
        coarse, details, fine = grid.live(stride=2), grid.live_details(), (grid.live(0), grid.live(1))
        return Filters(
            refinement=synthesis.even.masked(coarse, *fine),
            wavelet=synthesis.odd.masked(details, *fine),
            dual_refinement=analysis.even.masked(coarse, *fine),
            dual_wavelet=analysis.odd.masked(details, *fine),
        )
