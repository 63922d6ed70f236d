"""One level of a transform: its lifting steps, its final update, and the filters that they amount to."""

import dataclasses
from collections.abc import Sequence

from ._backend import Array, namespace, pytree
from ._band import Band
from ._grid import Grid
from ._polyphase import Blocks, Filter, Layout


@pytree
class Step:
    """New values for the even or the odd slots, from the old values of both. `None` leaves a parity alone."""

    even: Filter | None = None
    odd: Filter | None = None

    def __call__(self, even: Array, odd: Array) -> tuple[Array, Array]:
        return (self.even(even, odd) if self.even else even), (self.odd(even, odd) if self.odd else odd)

    def after(self, blocks: Blocks) -> Blocks:
        return Blocks(
            self.even.after(blocks) if self.even else blocks.even,
            self.odd.after(blocks) if self.odd else blocks.odd,
        )


@pytree
class Scheme:
    """The lifting steps that take the fine coefficients to coarse ones and details, and back."""

    layout: Layout
    forward: tuple[Step, ...]
    inverse: tuple[Step, ...]

    def analyse(self, fine: Array) -> tuple[Array, Array]:
        """Coarse coefficients before the final update, and details: one of each for every pair."""
        even, odd = self.layout.split(fine)
        for step in self.forward:
            even, odd = step(even, odd)
        return even, odd

    def synthesise(self, even: Array, odd: Array) -> Array:
        for step in self.inverse:
            even, odd = step(even, odd)
        return self.layout.merge(even, odd)


@pytree
class Filters:
    """The transposes of the paper's H, G, and their duals, before the final update. Padding is zero."""

    refinement: Filter
    wavelet: Filter
    dual_refinement: Filter
    dual_wavelet: Filter


@pytree
class Constraints:
    """Column k of the update has its vanishing moments if ``normals[:, :, k] @ column == targets[:, k]``.

    `support` is 1 for the entries that an end has not cut off. The normals are orthonormal, but for zero
    rows where a column has fewer entries than moments.
    """

    normals: Array
    targets: Array
    support: Array


@pytree
class Level:
    """The masks `live_coarse` and `live_details` are floats, so that a wavelet can be differentiated.

    `merged`, where present, is the whole level as one step each way, and is what transforms data. Between
    near-ties the lifting steps pass through huge values that the update cancels again. Merged in float64
    beforehand, the weights are as benign as the wavelet itself, at about twice the work.
    """

    scheme: Scheme
    filters: Filters
    update: Band
    constraints: Constraints
    live_coarse: Array
    live_details: Array
    merged: Scheme | None = None

    @property
    def layout(self) -> Layout:
        return self.scheme.layout

    @property
    def columns(self) -> Band:
        """The update's transpose: row k says what detail k adds to the coarse coefficients."""
        return self.update.transpose()

    def with_columns(self, values: Array) -> "Level":
        return dataclasses.replace(self, update=Band(values, 1 - self.update.stop).transpose(), merged=None)

    def with_merged(self) -> "Level":
        synthesis = Blocks(self.filters.refinement, self.wavelet).transpose()
        forward = Step(self.dual_refinement, self.filters.dual_wavelet)
        return dataclasses.replace(self, merged=Scheme(self.layout, (forward,), (Step(*synthesis),)))

    def without_steps(self) -> "Level":
        """What variances depend on. Unlike the steps, it has the same structure at every level."""
        return dataclasses.replace(self, scheme=Scheme(self.layout, (), ()), merged=None)

    @property
    def dual_refinement(self) -> Filter:
        """From fine to coarse coefficients, the update included."""
        return self.filters.dual_refinement + self.filters.dual_wavelet.then(self.update)

    @property
    def wavelet(self) -> Filter:
        """The fine coefficients of each wavelet, the update included."""
        return self.filters.wavelet + self.filters.refinement.then(-self.columns)


def filters_of(scheme: Scheme, grid: Grid) -> Filters:
    """Multiply the steps out."""
    ones = namespace(grid, scheme).ones_like(grid.knot(0))
    analysis = _product(scheme.forward, ones)
    synthesis = _product(scheme.inverse, ones).transpose()
    coarse, details, fine = grid.live(stride=2), grid.live_details(), (grid.live(0), grid.live(1))
    return Filters(
        refinement=synthesis.even.masked(coarse, *fine),
        wavelet=synthesis.odd.masked(details, *fine),
        dual_refinement=analysis.even.masked(coarse, *fine),
        dual_wavelet=analysis.odd.masked(details, *fine),
    )


def _product(steps: Sequence[Step], ones: Array) -> Blocks:
    identity = Band.diagonal_of(ones)
    zero = identity.keep(0, 0)
    blocks = Blocks(Filter(identity, zero), Filter(zero, identity))
    for step in steps:
        blocks = step.after(blocks)
    return blocks
