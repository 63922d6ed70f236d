"""The design of one level: filters, vanishing moments, least variance and balance (the paper's sections 3.4 and 5).

The levels are designed from fine to coarse, and each passes on what the next needs to know of its scaling functions.
"""

import dataclasses
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
from jaxtyping import Bool, Float

from .._engine import Array, Band, congruence, namespace, vecmat
from .._lifting.level import Level, first_entry
from .._lifting.steps import Filters
from .._splines.grid import Grid
from .balance import balanced
from .householder import orthonormalise
from .moments import MomentEquations, moment_equations
from .options import Options
from .update import least_norm, least_variance


class Statistics(NamedTuple):
    """The moments and the Gram matrix of a level's scaling functions, and the covariance of their coefficients.

    A Gram matrix without taps, or a covariance of `None`, is not needed and is not carried on.
    """

    moments: Float[Array, "moments _coefficients"]
    gram: Band
    covariance: Band | None


class Draft(NamedTuple):
    """A level with the least update that has the moments, the directions that keep them, and its coarse moments."""

    level: Level
    free: Float[Array, "free bandwidth pairs"]
    moments: Float[Array, "moments pairs"]


@runtime_checkable
class Pairs(Protocol):
    """The even and the odd slots of a level, on a line or on a circle. pairs.py has both."""

    @property
    def grid(self) -> Grid:
        """The knots around each pair."""

    @property
    def first_slot(self) -> int:
        """How far the first fine coefficient lies beyond the even slot of pair 0."""

    @property
    def live_details(self) -> Bool[Array, " pairs"]:
        """Which pairs have a detail."""

    @property
    def cycle(self) -> int:
        """The number of fine coefficients on a circle, or 0."""

    def filters(self) -> Filters:
        """Those of the family's lifting steps."""

    def draft(self, fine: Statistics) -> Draft:
        """`draft_level`, which a long level works out in chunks."""


def design_level(pairs: Pairs, fine: Statistics, options: Options) -> tuple[Level, Statistics]:
    """The level, and the statistics of its coarse side."""
    level, free, moments = pairs.draft(fine)
    if fine.covariance is None:
        return level, Statistics(moments, level.gram, None)
    if options.optimised:
        level = least_variance(level, free, fine.covariance)
    if options.balance:
        level, _ = balanced(level, fine.covariance, fine.gram, options.balance, pairs.first_slot)
    return level, Statistics(moments, level.gram, congruence(level.dual_refinement, fine.covariance))


def draft_level(pairs: Pairs, fine: Statistics, options: Options) -> Draft:
    """The steps that need only the neighbourhood of each pair: the filters, and an update with vanishing moments."""
    level = _without_update(pairs, fine, options)
    equations = moment_equations(fine.moments, level, pairs.grid, pairs.first_slot)
    level, free = _with_moments(level, equations, pairs.grid, options)
    if options.update == "min_norm":
        level = least_norm(level, free[0], fine.gram)
    return Draft(level, free, equations.coarse_moments)


def _without_update(pairs: Pairs, fine: Statistics, options: Options) -> Level:
    """The Gram matrix of the coarse scaling functions is H' A H, with A that of the fine ones."""
    filters, xp, dtype = pairs.filters(), namespace(pairs.grid, fine), fine.moments.dtype
    count = filters.refinement.rows
    columns = Band(np.zeros((options.bandwidth, count), dtype), first_entry(options.bandwidth))
    return Level(
        refinement=filters.refinement,
        wavelet_before_update=filters.wavelet,
        dual_refinement_before_update=filters.dual_refinement,
        dual_wavelet_before_balance=filters.dual_wavelet,
        columns=columns.wrapped() if pairs.cycle else columns,
        constraints=None,
        gram=congruence(filters.refinement, fine.gram) if fine.gram.taps else fine.gram.part(0, count),
        live_coarse=xp.asarray(pairs.grid.live(stride=2), dtype),
        live_details=xp.asarray(pairs.live_details, dtype),
        balance=None,
        decimated=options.decimated,
        cycle=pairs.cycle,
    )


def _with_moments(
    level: Level, equations: MomentEquations, grid: Grid, options: Options
) -> tuple[Level, Float[Array, "free bandwidth pairs"]]:
    """Give each column the least entries that meet its equations. Also return the directions that those leave free."""
    entries = np.arange(level.columns.start, level.columns.stop)[:, None]
    support = grid.live(2 * entries, stride=2) & (level.live_details > 0)
    count = options.bandwidth if options.optimised else options.moments
    basis, targets = orthonormalise(equations.rows, equations.values, support, count)
    normals, free = basis[: options.moments], basis[options.moments :]
    least = vecmat(targets, normals) * (options.update != "none")
    constraints = (normals.copy(), targets) if options.moments else None
    return dataclasses.replace(level.with_columns(least), constraints=constraints), free
