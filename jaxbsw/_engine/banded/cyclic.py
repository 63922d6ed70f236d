"""Square bands on a circle: their true entries, a dead slot at the seam, and an order that opens the circle."""

import numpy as np
from jaxtyping import Int

from ..backend.arrays import window
from ..backend.namespaces import Array, namespace
from .band import Band


def whole_entries(matrix: Band, reach: int) -> Band:
    """With the whole entry of the matrix in each tap up to `reach`.

    That differs from `matrix` only on a circle so short that taps wrap onto each other. It serves to look entries up:
    as a band, it counts some several times.
    """
    period = matrix.period
    if not period or period >= matrix.extent + reach + 1:
        return matrix
    *batch, taps, rows = matrix.values.shape
    turns = window(matrix.values, 0, -(-taps // period) * period, -2).reshape(*batch, -1, period, rows)
    return Band(turns.sum(-3)[..., (np.arange(-reach, reach + 1) - matrix.start) % period, :], -reach, 1, period)


def with_even_period(matrix: Band) -> Band:
    """If its period is odd, with an empty row and column at the end."""
    return (
        _renumbered(matrix, matrix.period + 1, reach_with_even_period(-matrix.start, matrix.period))
        if matrix.period % 2
        else matrix
    )


def reach_with_even_period(reach: int, period: int) -> int:
    """How far a tap up to `reach` comes to lie, on a circle that `with_even_period` has lengthened."""
    return reach + -(-reach // period) if period % 2 else reach


def without_dead_slot(matrix: Band, period: int) -> Band:
    """The inverse of `with_even_period`, for a circle of this `period`."""
    return _renumbered(matrix, period, -matrix.start) if period % 2 else matrix


def _renumbered(matrix: Band, period: int, reach: int) -> Band:
    xp, shared = namespace(matrix), min(period, matrix.period)
    row = xp.arange(period)
    turn, column = xp.divmod(row + xp.arange(-reach, reach + 1)[:, None], period)
    tap = turn * matrix.period + column - row - matrix.start
    values = xp.take_along_axis(window(matrix.values, 0, period), xp.clip(tap, 0, matrix.taps - 1), axis=0)
    return Band(xp.where((tap >= 0) & (tap < matrix.taps) & (column < shared), values, 0), -reach, 1, period)


def from_both_ends(size: int) -> Int[np.ndarray, " size"]:
    """0, size - 1, 1, size - 2 and so on. Neighbours on the circle are at most two apart in it."""
    place = np.arange(size)
    return np.where(place % 2, size - 1 - place // 2, place // 2)


def as_ordinary_band(matrix: Band) -> Array:
    """The diagonals 0, 1, ... of a symmetric `matrix` whose unknowns are taken `from_both_ends`: an ordinary band."""
    size, xp = matrix.period, namespace(matrix)
    reach = min(-matrix.start, size // 2)
    order, place = xp.asarray(from_both_ends(size)), xp.arange(size) + xp.arange(min(2 * reach + 1, size))[:, None]
    offset = (order[xp.minimum(place, size - 1)] - order + size // 2) % size - size // 2
    values = (
        whole_entries(matrix, reach).keep(-reach, reach + 1).values[..., xp.clip(offset + reach, 0, 2 * reach), order]
    )
    return xp.where((place < size) & (abs(offset) <= reach), values, 0)
