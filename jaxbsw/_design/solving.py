"""Solve the normal equations of an update: at once, or for a long concrete level in chunks, on a line or a circle."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .._engine import (
    Array,
    Band,
    BlockSystem,
    Chunk,
    FactoredSystem,
    chunks_of,
    is_negligible,
    periodic_window,
    progress,
    solve_around,
    solve_blocks,
    solve_factored,
    solve_in_turn,
    whole_entries,
    window,
)
from .._lifting.level import Level

Equations = Callable[[Level, Array, Band], FactoredSystem]

# A long level is solved for so many columns at a time.
_COLUMNS = 1024
# A column's influence on others usually falls below rounding within so many times the taps of the update and details.
_AHEAD = 12


def solve_for_update(equations: Equations, level: Level, free: Array, covariance: Band) -> Level:
    """The level whose columns have moved along the `free` directions by the solution of its `equations`."""
    ahead = _AHEAD * (level.columns.taps + level.dual_wavelet_before_balance.taps)
    with progress.part(0.6):
        while (found := _in_chunks(equations, level, free, covariance, ahead)) is None:
            ahead *= 4  # which ends with a single chunk at the latest
    return found


def _in_chunks(equations: Equations, level: Level, free: Array, covariance: Band, ahead: int) -> Level | None:
    """`None` if the influence of a column has not decayed within so many columns `ahead`."""
    halo = _halo(level, covariance)
    chunks = chunks_of((level, covariance), level.columns.rows, ahead + halo, _COLUMNS)

    def system(level: Level, chunk: Chunk) -> BlockSystem:
        return equations(*chunk.of((level, free)), chunk.of(covariance, 2)).formed()

    def near_seam(level: Level, columns: int) -> BlockSystem:
        blocks, rhs = system(level, Chunk(slice(-columns - halo, columns + halo), wraps=True))
        return BlockSystem(blocks[..., halo:-halo], rhs[:, halo:-halo])

    if level.cycle and chunks[0].whole:
        return level.moved_along(free, _around(equations, level, free, covariance))
    if chunks[0].whole:
        return level.moved_along(free, solve_factored(equations(level, free, covariance)))
    amounts = solve_in_turn(functools.partial(system, level), chunks, ahead)
    if amounts is None:
        return None
    level = level.moved_along(free, amounts)
    if not level.cycle:
        return level
    # Solve around the seam again, with all else as it now is.
    mended = solve_blocks(*near_seam(level, ahead))
    level = level.moved_along(free, np.roll(window(mended, 0, level.columns.rows), -ahead, axis=1))
    blocks, residual = near_seam(level, ahead + halo)
    nearby = periodic_window(amounts, -ahead - halo, residual.shape[1])
    return level if is_negligible(residual, blocks, nearby) else None


def _halo(level: Level, covariance: Band) -> int:
    """A bound on the pairs to either side that the equations of a column depend on."""
    filters = level.dual_wavelet_before_balance.taps + level.dual_refinement_before_update.taps
    return 2 * level.columns.taps + level.gram.taps + (filters + covariance.taps) // 2


def _around(equations: Equations, level: Level, free: Array, covariance: Band) -> Array:
    gram = whole_entries(level.gram, _halo(level, covariance))
    if gram is not level.gram:
        # Entries of a column that wrap onto each other can cancel. A trace of the unrolled objective settles them.
        trace = float(np.finfo(gram.values.dtype).eps) ** 0.6
        gram = gram + level.gram.holding(trace * level.gram.values)
    blocks, rhs = equations(dataclasses.replace(level, gram=gram), free, covariance).formed()
    return solve_around(Band(blocks, -(blocks.shape[2] // 2)).wrapped(), rhs)
