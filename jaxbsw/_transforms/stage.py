"""What a level does to data. This is the hot path: docs/performance.md says why it is spelled this way."""

import dataclasses

import jax

from .._algebra.backend import Array, kept, namespace, pytree, window
from .._algebra.band import Band
from .._algebra.polyphase import Blocks, Filter, Layout, interleave
from .._schemes.level import Level
from .._schemes.steps import Step


def mask(values: Array, live: Array | None) -> Array:
    """Zero for padding, even if it held NaN."""
    return values if live is None else namespace(values, live).where(live == 0, 0, values)


@pytree
class Stage:
    """Analysis runs the lifting `steps` and the `update`. Synthesis is one stencil, ``[H G]``.

    Between near-ties the steps pass through huge values that the update cancels again. A stage without an
    `update` avoids that: its one step is the whole analysis, multiplied out in float64, which takes about twice
    as long to apply. `live` holds the masks of coarse coefficients and details, for padded wavelets only.
    """

    layout: Layout
    steps: tuple[Step, ...]
    update: Band | None
    synthesis: Blocks | None = None
    dual_synthesis: Blocks | None = None
    live: tuple[Array, Array] | None = None

    def following(self, level: Level, merge: bool = False) -> "Stage":
        """The stage that has the update of `level`."""
        duals = level.dual_refinement, level.filters.dual_wavelet
        steps, update = (self.steps, level.update) if self.update and not merge else ((Step(*duals),), None)
        synthesis = Blocks(level.filters.refinement, level.wavelet).transpose()
        dual_synthesis = Blocks(*duals).transpose() if self.layout.decimated else None
        return Stage(self.layout, steps, update, synthesis, dual_synthesis, self.live)

    def dual(self) -> "Stage":
        """For a decimated stage, the one whose synthesis is the adjoint of its analysis."""
        return dataclasses.replace(self, synthesis=self.dual_synthesis)

    def analyse(self, fine: Array) -> tuple[Array, Array]:
        """The coarse coefficient and the detail of each pair."""
        layout = self.layout
        # The input is padded once for all taps of the first step. `firsts` numbers the first pair of each part.
        first_step = jax.tree.leaves(self.steps[0], is_leaf=lambda node: isinstance(node, Band))
        spare = layout.decimated * max(max(-band.start, band.stop - 1) for band in first_step)
        parts, firsts = layout.split(fine, spare), (-spare, -spare)
        for i, step in enumerate(self.steps):
            # The last step computes just the details, straight into the caller's array.
            inner = i < len(self.steps) - 1
            odd_rows = (0, layout.pairs) if inner else (layout.margin, layout.details)
            even = kept(_framed(step.even, 0, layout.pairs, *firsts)(*parts), inner) if step.even else parts[0]
            odd = kept(_framed(step.odd, *odd_rows, *firsts)(*parts), inner) if step.odd else parts[1]
            parts, firsts = ((even, odd), (0 if step.even else firsts[0], odd_rows[0] if step.odd else firsts[1]))
        coarse, details = window(parts[0], -firsts[0], layout.pairs), parts[1]
        if self.update:
            coarse = coarse + Band(self.update.values, self.update.start - layout.margin)(details)
        return self._masked(coarse, window(details, -layout.margin, layout.pairs))

    def synthesise(self, coarse: Array, details: Array, spare: int = 0) -> Array:
        """The fine coefficients, followed by at least `spare` pairs of zeros if the level is decimated.

        With one spare pair, the next level reads its input in place instead of padding a copy.
        """
        assert self.synthesis is not None  # only while a wavelet is being built
        layout, even, odd = self.layout, self.synthesis.even, self.synthesis.odd
        coarse, details = self._masked(coarse, details)
        if not layout.decimated:
            return layout.merge(*_apply_both(even, odd, coarse, details))
        # Number the rows from the first fine coefficient, so that nothing is cropped after interleaving.
        size, (first, swap) = (layout.fine + 1) // 2 + spare, divmod(layout.margin, 2)
        rows = [(odd, first), (even, first + 1)] if swap else [(even, first), (odd, first)]
        left, right = (_framed(filters, start, size, 0, layout.margin) for filters, start in rows)
        return interleave(*_apply_both(left, right, coarse, window(details, layout.margin, layout.details)))

    def _masked(self, coarse: Array, details: Array) -> tuple[Array, Array]:
        if self.live is None:
            return coarse, details
        return mask(window(coarse, 0, self.layout.pairs), self.live[0]), mask(details, self.live[1])


def _framed(rows: Filter, first: int, size: int, even_first: int, odd_first: int) -> Filter:
    """The `size` rows from pair `first` on, for inputs that begin at the pairs `even_first` and `odd_first`."""
    bands = (rows.even, even_first), (rows.odd, odd_first)
    return Filter(*(Band(window(band.values, first, size), band.start + first - origin) for band, origin in bands))


def _apply_both(left: Filter, right: Filter, coarse: Array, details: Array) -> tuple[Array, Array]:
    """Pad each input once for both filters, so that every tap is a plain slice."""
    terms: tuple[list[Array], list[Array]] = [], []
    for bands, vector in (((left.even, right.even), coarse), ((left.odd, right.odd), details)):
        start, stop = (min(band.start for band in bands if band.taps), max(band.stop for band in bands if band.taps))
        padded = window(vector, start, bands[0].rows + stop - start - 1)
        for band, found in zip(bands, terms, strict=True):
            if band.taps:
                found.append(Band(band.values, band.start - start)(padded))
    return sum(terms[0][1:], start=terms[0][0]), sum(terms[1][1:], start=terms[1][0])
