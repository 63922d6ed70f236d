"""What a level does to data: the paper's forward and inverse transform of one scale (sections 3.3 and 3.4).

    details = G~' fine,    coarse = H~0' fine + U details,    fine = H (coarse - U details) + G0 details.

A stencil writes these sums into a plan, from which the engine derives the transposes and the gradients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._engine import Array, Band, PerLevel, Planner, Signal, Stacked, map_levels, namespace, pytree, static
from .._lifting.family import Family
from .._lifting.level import Level
from .interpolating_stencil import InterpolatingStencil
from .layout import Layout


@pytree
class Stencil:
    """The weights of a `Level` that touch data, cut to its arrays: `fine`, coarse and details.

    Analysis finds the details, and adds their `update` to the coarse coefficients. Between near-ties those are
    huge, and the update cancels them again. A *multiplied out* stencil avoids that: it has no `update`, and its
    filters are the whole ones, formed in float64. `live` masks the coarse array and the details of a padded wavelet.

    If the last lifting step predicts an untouched fine coefficient from the coarse ones, detail k is coefficient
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
        before_update = plan.product(self.to_coarse, fine, self.spacing)
        if self.removed is None:
            details = plan.sum(self.to_details.rows, plan.product(self.to_details, fine, self.spacing))
        else:
            stored = plan.sum(self.to_coarse.rows, before_update)
            prediction = plan.product(self.to_details, stored, sign=-1)
            details = plan.sum(self.to_details.rows, plan.entries(fine, self.removed, 2), prediction)
            before_update = plan.entries(stored)
        coarse = plan.sum(
            self.to_coarse.rows, before_update, plan.transposed_product(self.update, details, self._coarse_spacing)
        )
        return plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)

    def synthesise(self, plan: Planner, coarse: Signal, details: Signal) -> tuple[Signal]:
        """The fine coefficients."""
        coarse, details = plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)
        undone = plan.transposed_product(self.update, details, self._coarse_spacing, sign=-1)
        before_update = plan.sum(self.to_coarse.rows, plan.entries(coarse), undone)
        smooth = plan.transposed_product(self.refinement, before_update, self.spacing)
        return (plan.sum(self.fine, smooth, plan.transposed_product(self.wavelet, details, self.spacing)),)

    @property
    def _coarse_spacing(self) -> int:
        return 2 * self.spacing // self.to_coarse.stride


AnyStencil = Stencil | InterpolatingStencil


class _Weights(NamedTuple):
    """The bands that a stencil is cut from. The masks are diagonal."""

    to_coarse: Band
    to_details: Band
    update: Band | None
    refinement: Band
    wavelet: Band
    live_coarse: Band | None
    live_details: Band | None


# The array that the rows of each go with, and that of its columns.
SIDES = {
    "to_coarse": (Layout.coarse, Layout.fine),
    "to_details": (Layout.details, Layout.fine),
    "update": (Layout.details, Layout.coarse),
    "refinement": (Layout.coarse, Layout.fine),
    "wavelet": (Layout.details, Layout.fine),
    "live_coarse": (Layout.coarse, Layout.coarse),
    "live_details": (Layout.details, Layout.details),
}


def stencils(
    levels: PerLevel[Level], layout: Layout, family: Family, padded: bool, multiplied: Sequence[bool]
) -> tuple[AnyStencil, ...]:
    """`multiplied` has an entry for each level. Balanced levels are always multiplied out."""
    if isinstance(levels, Stacked):
        kinds = {whole: _by_knot(_weights(levels.items, whole, padded), layout) for whole in set(multiplied)}
        return tuple(_stencil(kinds[whole][i], layout, i, False) for i, whole in enumerate(multiplied))
    whole = [flag or level.balance is not None for level, flag in zip(levels, multiplied, strict=True)]
    if family.interpolating and not any(whole):
        return tuple(InterpolatingStencil.of(level, layout, i, padded) for i, level in enumerate(levels))
    if all(whole) and namespace(levels) is not np:
        weights = map_levels(lambda level: _weights(level, True, padded), levels)  # which compiles one loop body
    else:
        weights = [_weights(level, flag, padded) for level, flag in zip(levels, whole, strict=True)]
    predicts = family.predicts_untouched and not layout.periodic
    return tuple(_stencil(_cut(own, layout, i), layout, i, predicts) for i, own in enumerate(weights))


def _weights(level: Level, whole: bool, padded: bool) -> _Weights:
    masks = [Band.diagonal_of(live) if padded else None for live in (level.live_coarse, level.live_details)]
    if whole:
        return _Weights(level.dual_refinement, level.dual_wavelet, None, level.refinement, level.wavelet, *masks)
    analysis = level.dual_refinement_before_update, level.dual_wavelet_before_balance, level.columns
    return _Weights(*analysis, level.refinement, level.wavelet_before_update, *masks)


def _cut(weights: _Weights, layout: Layout, i: int) -> _Weights:
    found = {}
    for name, (rows, columns) in SIDES.items():
        band = getattr(weights, name)
        found[name] = band and band.part(*rows(layout, i), columns(layout, i).first)
    return _Weights(**found)


def _by_knot(stacked: _Weights, layout: Layout) -> list[_Weights]:
    """`_cut` for all levels of a non-decimated wavelet. Its inverse is the mean of the two ways to pair the slots."""
    halved = {name: getattr(stacked, name) for name in ("refinement", "wavelet")}
    stacked = stacked._replace(**{name: band.holding(band.values / 2) for name, band in halved.items()})
    bands = [getattr(stacked, name) for name in SIDES]
    cut = [
        layout.by_knot(band, *sides) if band else [None] * layout.levels
        for band, sides in zip(bands, SIDES.values(), strict=True)
    ]
    return list(map(_Weights, *cut))


def _stencil(weights: _Weights, layout: Layout, i: int, predicts: bool) -> Stencil:
    removed, to_details, details = None, weights.to_details, layout.details(i)
    if predicts and weights.update:
        # The prediction is the rows of the paper's H at the coefficients that are removed.
        removed = details.first + 1
        shift, parity = divmod(removed, 2)
        to_details = weights.refinement.phases()[parity].transpose().part(shift, details.size)
    return Stencil(
        weights.to_coarse,
        to_details,
        weights.update,
        weights.refinement,
        weights.wavelet,
        live_coarse=weights.live_coarse.diagonal if weights.live_coarse else None,
        live_details=weights.live_details.diagonal if weights.live_details else None,
        fine=layout.fine(i).size,
        spacing=1 if layout.decimated else 2**i,
        removed=removed,
    )
