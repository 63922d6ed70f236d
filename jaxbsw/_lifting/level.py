"""One level of a wavelet: its filters, and the final update U (the paper's section 3.4).

By the theorem "final update step", all wavelets that go with a refinement H differ by an update:

    coarse = coarse before the update + U details,    G = G0 - H U,    H~ = H~0 + G~ U'.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from .._engine import Array, Band, PerLevel, Stacked, pytree, static, vecmat, with_even_period, without_dead_slot
from .._splines.grid import sum_of_phases, with_both_phases

Constraints = tuple[Float[Array, "*levels moments bandwidth pairs"], Float[Array, "*levels moments pairs"]]


def first_entry(bandwidth: int) -> int:
    """Column k of an update begins so far from coarse coefficient k, which centres it on its detail."""
    return -((bandwidth - 1) // 2)


def on_filter_columns(matrix: Band, decimated: bool) -> Band:
    """A square matrix on the fine coefficients, with the dead slot or the second phase that the filters read."""
    return with_even_period(matrix) if decimated else matrix.holding(with_both_phases(matrix.values))


@pytree
class Level:
    """Four filters, an update, the constraints on it, and perhaps a balance. Everything has a row for each pair.

    The filters are the transposes of the paper's H, G and their duals, with a column for each fine coefficient.
    Row k of `columns` is column k of U, which says what detail k adds to the coarse coefficients.
    It has its vanishing moments if ``normals[:, :, k] @ columns.values[:, k] == targets[:, k]``. The
    normals are orthonormal, but for zero rows where an end leaves fewer entries than moments. The two are
    the `constraints`, which are `None` without moments: checkpoint formats refuse an empty array.

    `gram` holds the weighted inner products of the coarse scaling functions, which no update changes. `balance`
    is the matrix that mixes the details last of all, and the transpose of its inverse. The masks are floats, so
    that a wavelet can be differentiated.

    A periodic level has `cycle` fine coefficients. If that is odd, its last slot is dead.
    """

    refinement: Band
    wavelet_before_update: Band
    dual_refinement_before_update: Band
    dual_wavelet_before_balance: Band
    columns: Band
    constraints: Constraints | None
    gram: Band
    live_coarse: Float[Array, "*levels pairs"]
    live_details: Float[Array, "*levels pairs"]
    balance: tuple[Band, Band] | None
    decimated: bool = static()
    cycle: int = static(default=0)

    @property
    def normals(self) -> Float[Array, "*levels moments bandwidth pairs"]:
        return self.constraints[0] if self.constraints else self.columns.values[..., None, :, :][..., :0, :, :]

    @property
    def targets(self) -> Float[Array, "*levels moments pairs"]:
        return self.constraints[1] if self.constraints else self.columns.values[..., :0, :]

    @property
    def reached(self) -> Float[Array, "*levels bandwidth pairs"]:
        """1 for the entries of the update that lead from a detail to some coarse coefficient. See `supports`."""
        return self.columns.neighbours(self.live_coarse) * self.live_details[..., None, :]

    @property
    def dual_refinement(self) -> Band:
        """From fine to coarse coefficients."""
        return self.dual_refinement_before_update + self.columns.transpose_times(self.dual_wavelet_before_balance)

    @property
    def dual_wavelet(self) -> Band:
        """From fine coefficients to details."""
        return self.balance[0] @ self.dual_wavelet_before_balance if self.balance else self.dual_wavelet_before_balance

    @property
    def wavelet(self) -> Band:
        """The fine coefficients of each wavelet."""
        updated = self.wavelet_before_update + -self.columns @ self.refinement
        return self.balance[1] @ updated if self.balance else updated

    def with_columns(self, values: Float[Array, "*levels bandwidth pairs"]) -> "Level":
        return dataclasses.replace(self, columns=self.columns.holding(values))

    def moved(self, change: Float[Array, "*levels bandwidth pairs"]) -> "Level":
        return self.with_columns(self.columns.values + change)

    def moved_along(
        self, directions: Float[Array, "free bandwidth pairs"], amounts: Float[Array, "free pairs"]
    ) -> "Level":
        return self.moved(vecmat(amounts, directions))

    def on_filter_columns(self, matrix: Band) -> Band:
        return on_filter_columns(matrix, self.decimated)

    def on_coefficients(self, matrix: Band) -> Band:
        """The adjoint of `on_filter_columns`."""
        return without_dead_slot(matrix, self.cycle) if self.decimated else matrix.holding(sum_of_phases(matrix.values))


def supports(levels: PerLevel[Level]) -> PerLevel[Float[Array, "bandwidth pairs"]]:
    """For each level, 1 for the entries of the update that no end cuts off.

    The phases of a non-decimated level stand end to end, so an entry beyond an end may reach another phase.
    """
    if not isinstance(levels, Stacked):
        return tuple(level.reached for level in levels)
    columns = levels.items.columns
    pair, phases = np.arange(columns.rows), 2 ** np.arange(1, len(levels) + 1)[:, None, None]
    reached, length = pair + np.arange(columns.start, columns.stop)[:, None], columns.rows // phases
    return Stacked(levels.items.reached * (reached // length == pair // length))
