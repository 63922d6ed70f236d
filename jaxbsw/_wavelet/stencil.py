"""What a level does to data. This is the hot path: docs/performance.md says why it is spelled this way."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Inexact

from .._algebra.arrays import interleave, kept, window
from .._algebra.backend import Array, namespace, pytree, static
from .._algebra.band import Band, apply_all
from .._algebra.loops import PerLevel, Stacked, each
from .._lifting.level import Level
from .._splines.grid import coarsen, doubled, folded, margin


def mask(values: Inexact[Array, "*batch size"], live: Float[Array, " size"] | None) -> Inexact[Array, "*batch size"]:
    """Zero for padding, even if it held NaN."""
    return values if live is None else namespace(values, live).where(live == 0, 0, values)


@pytree
class Stencil:
    """The weights of a `Level`, rounded and laid out for applying them.

    Analysis finds the details, and adds their `update` to the bare coarse coefficients. Between near-ties those are
    huge, and the update cancels them again. A *multiplied out* stencil avoids that: it has no `update`, and
    `to_coarse` is the whole filter, formed in float64. `synthesis` holds the even and the odd rows of H, then those
    of G, and `adjoint` the same for their duals. `live` masks the two outputs of a padded wavelet.

    If the last lifting step predicts an untouched fine coefficient from the bare coarse ones, detail k is coefficient
    ``2 k + removed`` less that row of H, which is quicker than `to_details`.
    """

    to_coarse: Band
    to_details: Band
    update: Band | None
    synthesis: tuple[Band, ...]
    adjoint: tuple[Band, ...]
    live: tuple[Float[Array, "*levels pairs"], Float[Array, "*levels details"]] | None
    fine: int = static()
    decimated: bool = static()
    removed: int | None = static()

    @property
    def prediction(self) -> Band:
        """The rows of H at the coefficients that are removed."""
        shift, parity = divmod(self.removed or 0, 2)
        return self.synthesis[parity].part(shift, self.to_details.rows)

    def dual(self) -> "Stencil":
        """For a decimated level, the stencil whose synthesis is the adjoint of this analysis."""
        return dataclasses.replace(self, synthesis=self.adjoint)

    def analyse(
        self, fine: Inexact[Array, "*batch fine"]
    ) -> tuple[Inexact[Array, "*batch pairs"], Inexact[Array, "*batch details"]]:
        fine = fine if self.decimated else doubled(fine)
        if self.removed is None:
            coarse, details = apply_all([self.to_coarse, self.to_details], fine)
            coarse = kept(coarse, padded=True) if self.update else coarse
        else:
            itself = Band(np.ones((1, self.to_details.rows), self.to_details.values.dtype), self.removed, 2)
            coarse, details = apply_all([self.to_coarse, itself], fine)
            coarse = kept(coarse, padded=True)
            details = details - self.prediction(coarse)
        details = kept(details)
        if self.update:
            coarse = coarse + self.update(details)
        return self._masked(coarse, details)

    def synthesise(
        self, coarse: Inexact[Array, "*batch pairs"], details: Inexact[Array, "*batch details"]
    ) -> Inexact[Array, "*batch fine"]:
        """The fine coefficients, perhaps followed by zeros, so that the next level need not pad a copy."""
        coarse, details = self._masked(coarse, details)
        bands = self.synthesis
        even, odd = (a + b for a, b in zip(apply_all(bands[:2], coarse), apply_all(bands[2:], details), strict=True))
        return interleave(even, odd) if self.decimated else folded(interleave(even, odd)) / 2

    def _masked(self, coarse: Array, details: Array) -> tuple[Array, Array]:
        if self.live is None:
            return coarse, details
        return mask(window(coarse, 0, self.to_coarse.rows), self.live[0]), mask(details, self.live[1])


def stencils(
    levels: PerLevel[Level], knots: int, order: int, family: str, padded: bool, multiplied: Sequence[bool]
) -> PerLevel[Stencil]:
    """For these levels on so many `knots`. `multiplied` has an entry for each; stacked ones are all alike."""

    def filters(level: Level) -> tuple[Band, Band, Band, tuple[Band, ...], tuple[Band, ...]]:
        duals = level.dual_refinement, level.dual_wavelet
        synthesis, adjoint = (
            tuple(phase.transpose() for band in pair for phase in band.phases())
            for pair in ((level.refinement, level.wavelet), duals if level.decimated else ())
        )
        return *duals, level.columns.transpose(), synthesis, adjoint

    def cut(level: Level, found: tuple, whole: bool, fine: int, first: int, details: int) -> Stencil:
        """Without the rows of pairs that have no detail. The details begin at pair `first`."""
        to_coarse, to_details, update, *inverses = found
        rows = (fine + 1) // 2 + (fine < knots + order - 2) if level.decimated else fine
        synthesis, adjoint = (
            tuple(b.part(0, rows, first * (i > 1)) for i, b in enumerate(bands)) for bands in inverses
        )
        whole = whole or level.balance is not None
        return Stencil(
            to_coarse if whole else level.bare_dual_refinement,
            to_details.part(first, details),
            None if whole else update.part(0, update.rows, first),
            synthesis,
            adjoint,
            (level.live_coarse, window(level.live_details, first, details)) if padded else None,
            fine,
            level.decimated,
            None if whole or family == "custom" or order > 4 else first + 1,
        )

    if isinstance(levels, Stacked):
        size = levels.items.live_coarse.shape[-1]
        return Stacked(cut(levels.items, each(filters, levels).items, any(multiplied), size, 0, size))
    found = map(filters, levels) if namespace(levels) is np else each(filters, levels)
    counts = [coarsen(knots, i) for i in range(len(levels))]
    return tuple(
        cut(level, bands, whole, count + order - 2, margin(order), (count - 1) // 2)
        for level, bands, whole, count in zip(levels, found, multiplied, counts, strict=True)
    )
