"""A last step d <- M d on each level's details, which makes their wavelets nearly orthogonal. It is not in the paper.

Within a block of details with covariance C, whose wavelets have the Gram matrix A, M is the symmetric solution of
M C M = M^-1 A M^-1. Two sweeps of such blocks overlap by half. docs/method.md derives it.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._engine import (
    Array,
    Band,
    Chunk,
    chunks_of,
    congruence,
    map_chunks,
    namespace,
    quadratic_forms,
    safe_divide,
    safe_sqrt,
    skewed,
    whole_entries,
    window,
)
from .._lifting.level import Level
from .._variance.coefficients import squared_gain
from .square_roots import Matrices, square_roots

# The size for traced knots and padded grids, whose structure must not depend on the knots.
FIXED_BLOCK = 8
# With fewer samples than coefficients, some combinations of details have no variance or no norm, and the best mixing
# would be singular. So the fine coefficients get this much noise and norm of their own.
_FLOOR = 1e-6


class _Mixing(NamedTuple):
    """M, the transpose of its inverse, and each detail's share of the squared gain."""

    mix: Band
    unmix: Band
    gains: Float[Array, " pairs"]


def balanced(level: Level, covariance: Band, gram: Band, size: int, first: int) -> tuple[Level, Float[Array, ""]]:
    """Balance the details, which begin at pair `first`, in blocks of `size`. Also return the squared gain.

    `covariance` and `gram` are those of the fine coefficients.
    """
    if level.cycle:
        return _around(level, covariance, gram, size)
    duals, wavelets, live = level.dual_wavelet, level.wavelet, level.live_details
    # Nearer than this to a cut, a detail would see only part of the fine coefficients.
    blind = max(duals.taps + covariance.taps, wavelets.taps + gram.taps)

    def mixes(chunk: Chunk) -> _Mixing:
        rows, alive = chunk.of(((duals, wavelets), live))
        if not chunk.whole:
            place = np.arange(len(alive))
            alive = alive * (place >= chunk.own.start - 3 * size) * (place < chunk.own.stop + 3 * size)
            rows = rows[0].scale_rows(alive), rows[1].scale_rows(alive)
        return _mixes(rows, chunk.of((covariance, gram), 2), alive, size, first)

    mix, unmix, gains = map_chunks(mixes, chunks_of((level, covariance), len(live), blind + 3 * size, multiple=size))
    gain = namespace(gains).asarray(gains.sum() * safe_divide(1, live.sum()))
    return dataclasses.replace(level, balance=(mix, unmix)), gain


def _mixes(filters: tuple[Band, Band], inner: tuple[Band, Band], live: Array, size: int, first: int) -> _Mixing:
    """From the duals and the wavelets, and the `inner` products of the fine coefficients for each."""
    xp, half = namespace(filters, inner), size // 2
    count = -(-(len(live) - first + half) // size) + 1
    # Two blocks of the first sweep cover one of the second, which begins half a block further on.
    begin = first - size
    alive = window(live, begin, (count + 1) * size)
    noise, overlap = (
        _double_blocks(rows.times_transpose(rows @ _floored(fine), 1 - 2 * size, 2 * size), begin, count, size)
        for rows, fine in zip(filters, inner, strict=True)
    )
    with jax.default_matmul_precision("highest"):
        own = [xp.concatenate([m[:, :size, :size], m[-1:, size:, size:]]) for m in (noise, overlap)]
        mix, unmix = _optimum(own[0], own[1], alive.reshape(-1, size))
        lift, drop = (_straddling(m, half) for m in (mix, unmix))
        noise, overlap = lift @ noise @ lift.mT, drop @ overlap @ drop.mT
        mix, unmix = _optimum(noise, overlap, window(alive, half, count * size).reshape(-1, size))
        products = ((mix @ noise) * mix).sum(-1) * ((unmix @ overlap) * unmix).sum(-1)
        bands = tuple(_band(rows, begin, half, len(live)) for rows in (mix @ lift, unmix @ drop))
    masked = [band.holding(band.values * live * band.neighbours(live)) for band in bands]
    return _Mixing(masked[0], masked[1], window(products.ravel(), -begin - half, len(live)) * live)


def _around(level: Level, covariance: Band, gram: Band, size: int) -> tuple[Level, Float[Array, ""]]:
    """On a circle, the blocks are as alike as their number allows, and those of the second sweep join their middles."""
    xp, live, pairs = namespace(level, covariance), level.live_details, level.columns.rows
    count = -(-pairs // size)
    edges = np.arange(2 * count + 2) * pairs // (2 * count)
    filters, inner, sweeps = [level.dual_wavelet, level.wavelet], [_floored(covariance), _floored(gram)], []
    for bounds in (edges[::2], edges[1::2]):
        place = np.arange(size)
        members, inside = (bounds[:-1, None] + place) % pairs, place < np.diff(bounds)[:, None]
        alive = xp.asarray(live)[members] * inside
        dense = [_blocks_at(congruence(*both), members, alive) for both in zip(filters, inner, strict=True)]
        with jax.default_matmul_precision("highest"):
            mixes = _optimum(dense[0], dense[1], alive)
        sweeps.append([_block_diagonal(mix * alive[:, None] * alive[..., None], members, inside) for mix in mixes])
        filters = [mix @ rows for mix, rows in zip(sweeps[-1], filters, strict=True)]
    gain = squared_gain(level, quadratic_forms(filters[0], inner[0]), quadratic_forms(filters[1], inner[1]))
    mix, unmix = (second @ first for first, second in zip(*sweeps, strict=True))
    return dataclasses.replace(level, balance=(mix, unmix)), xp.asarray(gain)


def _blocks_at(matrix: Band, members: np.ndarray, alive: Array) -> Matrices:
    size = members.shape[1]
    taps = np.arange(size) - np.arange(size)[:, None] + size - 1
    values = whole_entries(matrix, size).keep(1 - size, size).values[taps, members[..., None]]
    return values * alive[:, None] * alive[..., None]


def _block_diagonal(blocks: Matrices, members: np.ndarray, inside: np.ndarray) -> Band:
    size, (block, row) = members.shape[1], (index[np.argsort(members[inside])] for index in np.nonzero(inside))
    column = row + np.arange(1 - size, size)[:, None]
    return Band(blocks[block, row, column % size] * ((column >= 0) & (column < size)), 1 - size).wrapped()


def _floored(fine: Band) -> Band:
    return fine + Band.diagonal_of(_FLOOR * fine.diagonal)


def _double_blocks(band: Band, begin: int, count: int, size: int) -> Float[Array, "blocks twice twice"]:
    """The dense squares of ``2 * size`` rows that start at ``begin``, ``begin + size`` and so on."""
    xp = namespace(band)
    rows = window(band.keep(1 - 2 * size, 2 * size).values, begin, (count + 1) * size).T.reshape(count + 1, size, -1)
    both = xp.concatenate([rows[:-1], rows[1:]], axis=1)
    return xp.flip(skewed(xp.flip(both, 1), 2 * size), 1)


def _straddling(blocks: Matrices, half: int) -> Float[Array, "gaps size twice"]:
    """The rows of a block-diagonal matrix that make up each block of the second sweep."""
    size = blocks.shape[-1]
    parts = window(blocks[:-1, half:], 0, 2 * size), window(blocks[1:, :half], -size, 2 * size)
    return namespace(blocks).concatenate(parts, axis=1)


def _band(rows: Float[Array, "blocks size twice"], begin: int, half: int, pairs: int) -> Band:
    size = rows.shape[1]
    values = skewed(window(rows, 1 - size, 4 * size - 2), 3 * size - 1).reshape(-1, 3 * size - 1).T
    return Band(window(values, -begin - half, pairs), 1 - size - half)


def _optimum(noise: Matrices, overlap: Matrices, live: Float[Array, "blocks size"]) -> tuple[Matrices, Matrices]:
    """The best mixing of each block, and the transpose of its inverse.

    With the details scaled to variance 1, it is the symmetric M with ``M noise M = M^-1 overlap M^-1``.
    """
    xp = namespace(noise, overlap)
    eye = np.eye(noise.shape[-1], dtype=noise.dtype)
    variances = xp.diagonal(noise, axis1=1, axis2=2)
    deviations = xp.where((live > 0) & (variances > 0), safe_sqrt(variances), 1)[:, None]
    # On bursts both are singular to rounding. The ridge costs some of the gain at most, since any M is invertible.
    ridge, padding = 1 + 4 * len(eye) * np.finfo(noise.dtype).eps * eye, eye * (live * variances <= 0)[:, None]
    noise = noise / (deviations * deviations.mT) * ridge + padding
    overlap = overlap * (deviations * deviations.mT) * ridge + padding
    half, inverse_half = square_roots(noise)
    mix, unmix = square_roots(inverse_half @ square_roots(half @ overlap @ half)[0] @ inverse_half)
    return mix / deviations, unmix * deviations
