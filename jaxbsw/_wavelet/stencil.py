"""What a level does to data. This is the one description of it: the rest is derived from its plan."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._algebra.arrays import window
from .._algebra.backend import Array, namespace, pytree, static
from .._algebra.band import Band
from .._algebra.loops import PerLevel, each
from .._lifting.level import Level
from .._plans.planner import Planner, Signal
from .layout import Layout, Stretch


@pytree
class Stencil:
    """The weights of a `Level` that touch data, cut to its arrays: `fine`, coarse and details.

    Analysis finds the details, and adds their `update` to the bare coarse coefficients. Between near-ties those are
    huge, and the update cancels them again. A *multiplied out* stencil avoids that: it has no `update`, and its
    filters are the whole ones, formed in float64. `live` masks the coarse array and the details of a padded wavelet.

    If the last lifting step predicts an untouched fine coefficient from the bare coarse ones, detail k is coefficient
    ``2 k + removed`` less that prediction, which is quicker. `to_details` then holds the prediction.

    A non-decimated level keeps its arrays in the order of the knots, where the taps of a filter lie `spacing` apart.
    """

    to_coarse: Band
    to_details: Band
    update: Band | None
    refinement: Band
    wavelet: Band
    live_coarse: Float[Array, "*batch coarse"] | None
    live_details: Float[Array, "*batch details"] | None
    fine: int = static()
    spacing: int = static()
    removed: int | None = static()

    def analyse(self, plan: Planner, fine: Signal) -> tuple[Signal, Signal]:
        """The coarse coefficients and the details."""
        bare = plan.product(self.to_coarse, fine, self.spacing)
        if self.removed is None:
            details = plan.sum(self.to_details.rows, plan.product(self.to_details, fine, self.spacing))
        else:
            stored = plan.sum(self.to_coarse.rows, bare)
            prediction = plan.product(self.to_details, stored, sign=-1)
            details = plan.sum(self.to_details.rows, plan.entries(fine, self.removed, 2), prediction)
            bare = plan.entries(stored)
        coarse = plan.sum(self.to_coarse.rows, bare, plan.spread(self.update, details, self._coarse_spacing))
        return plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)

    def synthesise(self, plan: Planner, coarse: Signal, details: Signal) -> tuple[Signal]:
        """The fine coefficients."""
        coarse, details = plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)
        undone = plan.spread(self.update, details, self._coarse_spacing, sign=-1)
        bare = plan.sum(self.to_coarse.rows, plan.entries(coarse), undone)
        smooth = plan.spread(self.refinement, bare, self.spacing)
        return (plan.sum(self.fine, smooth, plan.spread(self.wavelet, details, self.spacing)),)

    @property
    def _coarse_spacing(self) -> int:
        return 2 * self.spacing // self.to_coarse.stride


class _Filters(NamedTuple):
    to_coarse: Band
    to_details: Band
    wavelet: Band


def stencils(
    levels: PerLevel[Level], layout: Layout, family: str, padded: bool, multiplied: Sequence[bool]
) -> tuple[Stencil, ...]:
    """`multiplied` has an entry for each level. Balanced levels are always multiplied out."""
    whole = [flag or level.balance is not None for level, flag in zip(levels, multiplied, strict=True)]
    if all(whole) and namespace(levels) is not np:
        filters = list(each(lambda level: _filters(level, True), levels))  # which compiles one loop body
    else:
        filters = [_filters(level, flag) for level, flag in zip(levels, whole, strict=True)]
    predicts = layout.decimated and family != "custom" and layout.order <= 4
    return tuple(_stencil(level, filters[i], layout, i, whole[i], predicts, padded) for i, level in enumerate(levels))


def _filters(level: Level, whole: bool) -> _Filters:
    if whole:
        return _Filters(level.dual_refinement, level.dual_wavelet, level.wavelet)
    return _Filters(level.bare_dual_refinement, level.bare_dual_wavelet, level.bare_wavelet)


def _stencil(
    level: Level, filters: _Filters, layout: Layout, i: int, whole: bool, predicts: bool, padded: bool
) -> Stencil:
    fine, coarse, details = layout.fine(i), layout.coarse(i), layout.details(i)
    spacing = 1 if layout.decimated else 2**i

    def cut(band: Band, rows: Stretch, columns: Stretch, apart: int = spacing) -> Band:
        if not layout.decimated:
            band = Band(layout.by_knot(band.values, i), band.start * apart)
        return band.part(*rows, columns.first)

    refinement, wavelet = cut(level.refinement, coarse, fine), cut(filters.wavelet, details, fine)
    if not layout.decimated:  # the inverse is the mean of the two ways to pair the slots
        refinement, wavelet = (band.holding(band.values / 2) for band in (refinement, wavelet))
    stencil = Stencil(
        to_coarse=cut(filters.to_coarse, coarse, fine),
        to_details=cut(filters.to_details, details, fine),
        update=None if whole else cut(level.columns, details, coarse, 2 * spacing),
        refinement=refinement,
        wavelet=wavelet,
        live_coarse=window(layout.by_knot(level.live_coarse, i), *coarse) if padded else None,
        live_details=window(layout.by_knot(level.live_details, i), *details) if padded else None,
        fine=fine.size,
        spacing=spacing,
        removed=None,
    )
    if whole or not predicts:
        return stencil
    # The prediction is the rows of the paper's H at the coefficients that are removed.
    removed = details.first + 1
    shift, parity = divmod(removed, 2)
    prediction = refinement.phases()[parity].transpose().part(shift, details.size)
    return dataclasses.replace(stencil, to_details=prediction, removed=removed)
