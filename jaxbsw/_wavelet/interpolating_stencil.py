"""What a level does to data if its coarse coefficients before the update are the even fine ones themselves.

It then has two lifting steps, which the transforms take and undo one by one:

    details = odd - P even,    coarse = even + U details.

That needs less than half the products of the filters in stencil.py, most of whose weights would be 0 or 1.
"""

from jaxtyping import Float

from .._engine import Array, Band, Planner, Signal, pytree, static
from .._lifting.level import Level
from .layout import Layout


@pytree
class InterpolatingStencil:
    """The weights of a decimated `Level` that touch data, cut to its arrays: `fine`, coarse and details.

    `to_details` is the prediction P. If the last knot falls on an odd slot, it has no detail, and `odd_end` moves it to
    one more coarse coefficient. `live` masks the coarse array and the details of a padded wavelet.
    """

    odd_end: Band | None
    to_details: Band
    update: Band
    live_coarse: Float[Array, "*batch coarse"] | None
    live_details: Float[Array, "*batch details"] | None
    fine: int = static()
    coarse: int = static()

    @staticmethod
    def of(level: Level, layout: Layout, i: int, padded: bool) -> "InterpolatingStencil":
        """For level i. With padding, the last knot may fall anywhere."""
        fine, coarse, details = (side(i).size for side in (layout.fine, layout.coarse, layout.details))
        prediction = level.refinement.phases()[1].transpose()  # the rows of the paper's H at the odd slots
        return InterpolatingStencil(
            odd_end=level.dual_refinement_before_update.keep(-1, 0) if padded or 2 * coarse > fine + 1 else None,
            to_details=(prediction.scale_rows(level.live_details) if padded else prediction).part(0, details),
            update=level.columns.part(0, details),
            live_coarse=level.live_coarse if padded else None,
            live_details=level.live_details[..., :details] if padded else None,
            fine=fine,
            coarse=coarse,
        )

    def analyse(self, plan: Planner, fine: Signal) -> tuple[Signal, Signal]:
        """The coarse coefficients and the details."""
        even = plan.sum(self.coarse, plan.entries(fine, 0, 2), plan.product(self.odd_end, fine))
        details = plan.sum(self.to_details.rows, plan.entries(fine, 1, 2), plan.product(self.to_details, even, sign=-1))
        coarse = plan.sum(self.coarse, plan.entries(even), plan.transposed_product(self.update, details))
        return plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)

    def synthesise(self, plan: Planner, coarse: Signal, details: Signal) -> tuple[Signal]:
        """The fine coefficients."""
        coarse, details = plan.masked(coarse, self.live_coarse), plan.masked(details, self.live_details)
        even = plan.sum(self.coarse, plan.entries(coarse), plan.transposed_product(self.update, details, sign=-1))
        odd = plan.sum(self.to_details.rows, plan.entries(details), plan.product(self.to_details, even))
        end = plan.transposed_product(self.odd_end, even)
        return (plan.sum(self.fine, plan.placed(even, 0, 2), plan.placed(odd, 1, 2), end),)
