"""One level of a design: its filters, its final update, and the constraints on that update."""

import dataclasses

from .._algebra.backend import Array, pytree
from .._algebra.band import Band
from .._algebra.polyphase import Filter, Layout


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
    """The masks `live_coarse` and `live_details` are floats, so that a wavelet can be differentiated."""

    layout: Layout
    filters: Filters
    update: Band
    constraints: Constraints
    live_coarse: Array
    live_details: Array

    @property
    def columns(self) -> Band:
        """The update's transpose: row k says what detail k adds to the coarse coefficients."""
        return self.update.transpose()

    def with_columns(self, values: Array) -> "Level":
        return dataclasses.replace(self, update=Band(values, 1 - self.update.stop).transpose())

    @property
    def dual_refinement(self) -> Filter:
        """From fine to coarse coefficients, the update included."""
        return self.filters.dual_refinement + self.filters.dual_wavelet.then(self.update)

    @property
    def wavelet(self) -> Filter:
        """The fine coefficients of each wavelet, the update included."""
        return self.filters.wavelet + self.filters.refinement.then(-self.columns)
