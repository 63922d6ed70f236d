"""One level of a design."""

import dataclasses

from jaxtyping import Float

from .._algebra.backend import Array, pytree, static
from .._algebra.band import Band
from .._algebra.cyclic import evened, without_dead_slot
from .._splines.grid import doubled, folded

Constraints = tuple[Float[Array, "*levels moments bandwidth pairs"], Float[Array, "*levels moments pairs"]]


@pytree
class Level:
    """Four filters, an update, the constraints on it, and perhaps a balance. Everything has a row for each pair.

    The filters are the transposes of the paper's H, G and their duals, with a column for each fine coefficient.
    The *bare* ones come before the update and the balance. Row k of `columns` says what detail k adds to the coarse
    coefficients. It has its vanishing moments if ``normals[:, :, k] @ columns.values[:, k] == targets[:, k]``. The
    normals are orthonormal, but for zero rows where an end leaves fewer entries than moments. The two are
    the `constraints`, which are `None` without moments: checkpoint formats refuse an empty array.

    `gram` holds the weighted inner products of the coarse scaling functions, which no update changes. `balance`
    is the matrix that mixes the details last of all, and the transpose of its inverse. The masks are floats, so
    that a wavelet can be differentiated.

    A periodic level has `cycle` fine coefficients. If that is odd, its last slot is dead.
    """

    refinement: Band
    bare_wavelet: Band
    bare_dual_refinement: Band
    bare_dual_wavelet: Band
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
    def support(self) -> Float[Array, "bandwidth pairs"]:
        """1 for the entries of the update that no end cuts off."""
        return self.columns.neighbours(self.live_coarse) * self.live_details

    @property
    def dual_refinement(self) -> Band:
        """From fine to coarse coefficients."""
        return self.bare_dual_refinement + self.columns.cross(self.bare_dual_wavelet)

    @property
    def dual_wavelet(self) -> Band:
        """From fine coefficients to details."""
        return self.balance[0] @ self.bare_dual_wavelet if self.balance else self.bare_dual_wavelet

    @property
    def wavelet(self) -> Band:
        """The fine coefficients of each wavelet."""
        updated = self.bare_wavelet + -self.columns @ self.refinement
        return self.balance[1] @ updated if self.balance else updated

    def with_columns(self, values: Float[Array, "*levels bandwidth pairs"]) -> "Level":
        return dataclasses.replace(self, columns=self.columns.holding(values))

    def moved(self, change: Float[Array, "*levels bandwidth pairs"]) -> "Level":
        return self.with_columns(self.columns.values + change)

    def reading(self, matrix: Band) -> Band:
        """A square matrix on the fine coefficients, on the columns of the filters."""
        return evened(matrix) if self.decimated else matrix.holding(doubled(matrix.values))

    def unread(self, matrix: Band) -> Band:
        """The adjoint of `reading`."""
        return without_dead_slot(matrix, self.cycle) if self.decimated else matrix.holding(folded(matrix.values))
