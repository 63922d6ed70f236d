"""A non-decimated transform of samples that keeps only the weights that the pilot cannot do without.

Order 1 is the weighted Haar basis and order 2 the linear B-splines. Order 4 is Deslauriers-Dubuc: unlike cubic
B-splines it needs no prefilter, which would blur jumps, and its details stay nearly independent on bursts.

In all three, the last lifting step predicts a fine coefficient that no other step touches. So a detail is what the
refinement of the bare coarse coefficients misses there, and it needs no filters of its own. These details are half
those of `swt`.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._algebra import progress
from .._algebra.arrays import divide, window
from .._algebra.backend import Array, Scalar, namespace, pytree, static
from .._algebra.band import Band
from .._algebra.loops import Stacked, sweep
from .._algebra.pieces import Piece, joined, pieces
from .._design.levels import Carried, doubled_all, draft, draft_reach, widened_all
from .._design.moments import finest_moments
from .._design.options import Options
from .._design.prefilter import knots_for
from .._noise.sites import Sites
from .._plans.planner import Planner, Signal, run
from .._splines.grid import coefficient_grid
from .._variance.propagation import coarsened, finest_covariance, finest_gram, forms
from .._wavelet.layout import Layout
from .._wavelet.stencil import SIDES
from .._wavelet.wavelet import spline_order


@pytree
class Rung:
    """One level, in the order of the knots. `refinement` is the mean of the two ways to pair the slots."""

    to_coarse: Band
    update: Band
    refinement: Band


@pytree
class Ladder:
    rungs: tuple[Rung, ...]
    layout: Layout = static()

    @property
    def count(self) -> int:
        """The details on each level."""
        return self.layout.details(0).size

    def details(self, samples: Float[Array, "*batch sites"], levels: int) -> list[Array]:
        """Those of so many levels, finest first."""
        return run(lambda plan, signal: self._analysis(plan, signal, levels), [samples])

    def curve(self, details: Sequence[Array]) -> Float[Array, "*batch sites"]:
        """What the details of the finest levels contribute to the samples."""
        return run(lambda plan, *signals: [self._synthesis(plan, signals)], details)[0]

    def _analysis(self, plan: Planner, fine: Signal, levels: int) -> list[Signal]:
        found = []
        for i, rung in enumerate(self.rungs[:levels]):
            bare, offset = plan.sum(rung.to_coarse.rows, plan.product(rung.to_coarse, fine, 2**i)), self._offset(i)
            predicted = plan.spread(rung.refinement.part(0, rung.refinement.rows, offset), bare, 2**i, sign=-1)
            found.append(plan.sum(self.count, plan.entries(fine, offset), predicted))
            fine = plan.sum(rung.to_coarse.rows, plan.entries(bare), plan.spread(rung.update, found[-1], 2 ** (i + 1)))
        return found

    def _synthesis(self, plan: Planner, details: Sequence[Signal]) -> Signal:
        coarse = None
        for i, rung in reversed(list(enumerate(self.rungs[: len(details)]))):
            undone = plan.spread(rung.update, details[i], 2 ** (i + 1), sign=-1)
            smooth = plan.spread(rung.refinement, plan.sum(rung.to_coarse.rows, plan.entries(coarse), undone), 2**i)
            coarse = plan.sum(self.layout.fine(i).size, smooth, plan.entries(details[i], -self._offset(i)))
        return coarse

    def _offset(self, level: int) -> int:
        """Where the first detail lies among the fine coefficients."""
        return self.layout.details(level).first + 2**level - self.layout.fine(level).first


def design_ladder(sites: Sites, order: int, levels: int) -> tuple[Ladder, Float[Array, "levels details"]]:
    """Also return the variances of the details, finest first."""
    options = _options(order, levels)
    finest_order = spline_order(options.family, order)
    finest = coefficient_grid(*knots_for(sites.positions, sites.last, finest_order, False), finest_order)
    layout = Layout(len(finest.knots), finest_order, levels, False)
    (first, pairs), covariance = layout.frame, Band.diagonal_of(divide(1, sites.weights))
    moments = finest_moments(finest, sites.positions, None, covariance, options.moments, "samples")
    gram = finest_gram(covariance, None, layout.coefficients, layout.frame)
    start = (
        window(moments, -first, pairs),
        gram if options.optimised else gram.keep(0, 0),
        finest_covariance(covariance, None, layout.frame),
    )

    def step(carried: Carried, spacing: Scalar) -> tuple[Carried, tuple[Rung, Array]]:
        def local(piece: Piece) -> tuple[Carried, tuple[Rung, Array]]:
            moments, gram, noise = doubled_all(carried, piece.rows)
            assert noise is not None
            level, _, moments = draft(finest, pairs, spacing, piece, (moments, gram), options)
            update, refinement = level.columns, level.refinement
            rung = Rung(
                level.bare_dual_refinement, update.holding(2 * update.values), refinement.holding(refinement.values / 2)
            )
            coarse = moments, level.gram, coarsened(level.dual_refinement, noise)
            return coarse, (rung, forms(level.bare_dual_wavelet, noise) / 4)

        with progress.part(1 / levels):
            return joined(local, pieces((sites, carried), pairs, draft_reach(options, carried[1]) + 4 * order))

    rungs, squares = sweep(step, widened_all(start, options), Stacked(2 ** np.arange(levels)))[1].items
    bands = [layout.by_knot(band, *SIDES[name]) for name, band in vars(rungs).items()]
    variances = [part[0] for part in layout.cut(squares[:, None], map(layout.details, range(levels)))]
    return Ladder(tuple(map(Rung, *bands)), layout), namespace(squares).stack(variances)


def _options(order: int, levels: int) -> Options:
    """Wider updates cost several times as much, and averaging over the phases leaves them little to gain."""
    if order <= 2:
        return Options(order, levels, order, order, "moments", "bspline", "samples", decimated=False, padded=True)
    return Options(order, levels, 2, 1, "min_norm", "interpolating", "samples", decimated=False, padded=True)
