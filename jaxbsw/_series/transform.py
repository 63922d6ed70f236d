"""A non-decimated transform of samples that keeps only the weights that the pilot cannot do without.

Order 1 is the weighted Haar basis and order 2 the linear B-splines. Order 4 is Deslauriers-Dubuc: unlike cubic
B-splines it needs no prefilter, which would blur jumps, and its details stay nearly independent on bursts.

In all three, the last lifting step predicts a fine coefficient that no other step touches. So a detail is what the
refinement of the coarse coefficients before the update misses there, and it needs no filters of its own. These details
are half those of `swt`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._design.level import Statistics, draft_level
from .._design.loop import at_full_width, in_both_phases
from .._design.moments import finest_moments
from .._design.options import Options
from .._design.pairs import LinePairs, draft_halo
from .._design.prefilter import knots_for
from .._engine import (
    Array,
    Band,
    Chunk,
    Planner,
    Scalar,
    Signal,
    Stacked,
    chunks_of,
    congruence,
    map_chunks,
    namespace,
    progress,
    pytree,
    quadratic_forms,
    run,
    safe_divide,
    scan_levels,
    static,
    window,
)
from .._lifting.family import family_named
from .._splines.grid import coefficient_grid
from .._variance.propagation import finest_covariance, finest_gram, precisions
from .._wavelet.layout import Layout
from .._wavelet.stencil import SIDES
from .sites import Sites


@pytree
class PilotLevel:
    """One level, in the order of the knots. `refinement` is the mean of the two ways to pair the slots."""

    to_coarse: Band
    update: Band
    refinement: Band


@pytree
class PilotTransform:
    per_level: tuple[PilotLevel, ...]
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
        for i, level in enumerate(self.per_level[:levels]):
            before_update, offset = (
                plan.sum(level.to_coarse.rows, plan.product(level.to_coarse, fine, 2**i)),
                self._offset(i),
            )
            predicted = plan.transposed_product(
                level.refinement.part(0, level.refinement.rows, offset), before_update, 2**i, sign=-1
            )
            found.append(plan.sum(self.count, plan.entries(fine, offset), predicted))
            fine = plan.sum(
                level.to_coarse.rows,
                plan.entries(before_update),
                plan.transposed_product(level.update, found[-1], 2 ** (i + 1)),
            )
        return found

    def _synthesis(self, plan: Planner, details: Sequence[Signal]) -> Signal:
        coarse = None
        for i, level in reversed(list(enumerate(self.per_level[: len(details)]))):
            undone = plan.transposed_product(level.update, details[i], 2 ** (i + 1), sign=-1)
            smooth = plan.transposed_product(
                level.refinement, plan.sum(level.to_coarse.rows, plan.entries(coarse), undone), 2**i
            )
            coarse = plan.sum(self.layout.fine(i).size, smooth, plan.entries(details[i], -self._offset(i)))
        return coarse

    def _offset(self, level: int) -> int:
        """Where the first detail lies among the fine coefficients."""
        return self.layout.details(level).first + 2**level - self.layout.fine(level).first


def design_pilot(sites: Sites, order: int, levels: int) -> tuple[PilotTransform, Float[Array, "levels details"]]:
    """Also return the variances of the details, finest first."""
    options = _options(order, levels)
    finest_order = options.family.spline_order
    finest = coefficient_grid(*knots_for(sites.positions, sites.last, finest_order, False), finest_order)
    layout = Layout(len(finest.knots), finest_order, levels, False)
    (first, pairs), covariance = layout.frame, Band.diagonal_of(safe_divide(1, sites.weights))
    moments = finest_moments(finest, sites.positions, None, covariance, options.moments, "samples")
    gram = finest_gram(precisions(covariance), None, layout.coefficients, layout.frame)
    start = Statistics(
        moments=window(moments, -first, pairs),
        gram=gram if options.optimised else gram.keep(0, 0),
        covariance=finest_covariance(covariance, None, layout.frame),
    )

    def step(statistics: Statistics, spacing: Scalar) -> tuple[Statistics, tuple[PilotLevel, Array]]:
        def local(chunk: Chunk) -> tuple[Statistics, tuple[PilotLevel, Array]]:
            fine = in_both_phases(statistics, chunk.rows)
            assert fine.covariance is not None
            level, _, moments = draft_level(LinePairs(finest, pairs, spacing, options, chunk=chunk), fine, options)
            weights = PilotLevel(
                to_coarse=level.dual_refinement_before_update,
                update=level.columns.holding(2 * level.columns.values),
                refinement=level.refinement.holding(level.refinement.values / 2),
            )
            coarse = Statistics(moments, level.gram, congruence(level.dual_refinement, fine.covariance))
            return coarse, (weights, quadratic_forms(level.dual_wavelet, fine.covariance) / 4)

        halo = draft_halo(options, statistics.gram) + 4 * order
        with progress.part(1 / levels):
            return map_chunks(local, chunks_of((sites, statistics), pairs, halo))

    weights, squares = scan_levels(step, at_full_width(start, options), Stacked(2 ** np.arange(levels)))[1].items
    bands = [layout.by_knot(band, *SIDES[name]) for name, band in vars(weights).items()]
    variances = [part[0] for part in layout.cut(squares[:, None], map(layout.details, range(levels)))]
    return PilotTransform(tuple(map(PilotLevel, *bands)), layout), namespace(squares).stack(variances)


def _options(order: int, levels: int) -> Options:
    """Wider updates cost several times as much, and averaging over the phases leaves them little to gain."""
    shared: dict[str, Any] = {"levels": levels, "measure": "samples", "decimated": False, "padded": True}
    if order <= 2:
        return Options(
            family=family_named("bspline", order), bandwidth=order, moments=order, update="moments", **shared
        )
    return Options(family=family_named("interpolating", order), bandwidth=2, moments=1, update="min_norm", **shared)
