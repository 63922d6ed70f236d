"""Positive semi-definite systems whose entries are small dense blocks in a band."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float

from ..backend.arrays import safe_divide, safe_sqrt, skewed, stop_gradient, window
from ..backend.namespaces import Array, namespace
from ..backend.routines import Call, Routine
from .band import Band
from .chunks import Chunk, chunk_results
from .cyclic import as_ordinary_band, from_both_ends
from .solve import solve_positive

# Entry (a, b, t, k) ties unknown a of block k to unknown b of block k + t.
Blocks = Float[Array, "size size shifts count"]
Unknowns = Float[Array, "size count"]


class BlockSystem(NamedTuple):
    blocks: Blocks
    rhs: Unknowns


# The share of its terms by which an equation may miss at a cut.
_MISMATCH = 1e-9


class FactoredSystem(NamedTuple):
    """A `BlockSystem` whose entry (a, b, t, k) is ``scales[t, k]`` times the inner product of two rows.

    Those are row k of ``left[a]`` and row k + t of ``right[b]``. `left` has just the taps that meet `right`, so the
    shifts t begin at ``left.start - right.start``. On a line that is 0.
    """

    left: Band
    right: Band
    scales: Float[Array, "shifts count"]
    rhs: Unknowns

    def formed(self) -> BlockSystem:
        return BlockSystem(pairwise_products(self.left, self.right) * self.scales, self.rhs)


def pairwise_products(left: Band, right: Band) -> Blocks:
    """The blocks of a `FactoredSystem` whose scales are 1."""
    rows, others = left.holding(left.values[:, None]), right.holding(right.values[None])
    return rows.times_transpose(others, left.start - right.start, left.stop - right.stop + 1).values


def solve_blocks(blocks: Blocks, rhs: Unknowns) -> Unknowns:
    """As `solve_positive` does."""
    return _solved([blocks], rhs, lambda: blocks)


def solve_factored(system: FactoredSystem) -> Unknowns:
    """The same on a line. The kernel forms a few blocks at a time: all would be most of a design's memory."""
    return _solved([system.left.values, system.right.values, system.scales], system.rhs, lambda: system.formed().blocks)


def _solved(matrix: list[Array], rhs: Unknowns, blocks: Callable[[], Blocks]) -> Unknowns:
    call = Call(((len(rhs), rhs.shape[1]), (1, 1)))
    operands = [stop_gradient(part).reshape(-1, rhs.shape[1]) for part in matrix]
    if namespace(matrix, rhs) is np:
        solution, least = _routine(call, rhs, *operands)
        return solution if least > 0 else _by_diagonals(blocks(), rhs)  # LAPACK pivots if rounding left it indefinite
    return lax.custom_linear_solve(
        lambda unknowns: _product(blocks(), unknowns),
        rhs,
        lambda _, side: _routine(call, side, *operands)[0],
        symmetric=True,
    )


def _product(blocks: Blocks, unknowns: Unknowns) -> Unknowns:
    """The matrix times the `unknowns`. Only derivatives need it."""
    upper = Band(blocks)
    ahead = (blocks * upper.neighbours(unknowns)[None]).sum((1, 2))
    sent = Band((blocks * unknowns[:, None, None]).sum(0)).keep(1, upper.stop)
    return ahead + sent.transpose().values.sum(-2)


def solve_around(blocks: Band, rhs: Unknowns) -> Unknowns:
    """On a circle. The band has the axes a and b in front, and the shifts to both sides as its taps."""
    order = from_both_ends(blocks.period)
    return solve_blocks(as_ordinary_band(blocks), rhs[:, order])[:, np.argsort(order)]


def _by_diagonals(blocks: Blocks, rhs: Unknowns) -> Unknowns:
    """Unknown a of block k is number ``k * size + a``, so entry (a, b, t) lies on diagonal ``t * size + b - a``."""
    size, _, shifts, count = blocks.shape
    width = shifts * size
    rows = namespace(blocks).transpose(blocks, (3, 0, 2, 1)).reshape(count, size, width)
    upper = skewed(window(rows, 0, width + size - 1), width).reshape(-1, width).T
    return solve_positive(Band(upper), rhs.T.ravel()).reshape(count, size).T


def solve_in_turn(system: Callable[[Chunk], BlockSystem], parts: list[Chunk], ahead: int) -> Unknowns | None:
    """Solve a long system, which is formed for one chunk at a time and is right up to `ahead` rows beyond its own.

    Each chunk takes the unknowns before it as settled, and those too far ahead to matter as zero. Since it starts from
    what was settled, the chunks fit together even where rounding decides the solution. On a circle, the first
    begins as far back as it looks ahead, and the last need not fit it.

    The result is `None` if `ahead` is too short: a chunk has then found other first unknowns than its predecessor
    expected, so that the equations before the cut no longer hold.
    """
    found: list[Array] = []
    expected: Array = np.zeros(0)
    for (_, own, wraps), (blocks, rhs) in zip(parts, chunk_results(system, parts), strict=True):
        first, ties = own.start - ahead if wraps and not found else own.start, blocks.shape[2] - 1
        rows = slice(first, own.stop + ahead)
        rhs = np.array(rhs[:, rows])
        for t in range(1, ties + 1 if found else 0):
            coupled = np.einsum("abk,ak->bk", blocks[:, :, t, first - t : first], found[-1][:, -t:])
            rhs[:, :t] -= coupled[:, : rhs.shape[1]]
        solution = solve_blocks(blocks[..., rows], rhs)
        if found and ties:
            before = blocks[..., first - ties : first]
            if not is_negligible(_residual(before, window(solution, 0, ties) - expected), before, found[-1][:, -ties:]):
                return None
        found.append(solution[:, own.start - first : own.stop - first])
        expected = window(solution, own.stop - first, ties)
    return np.concatenate(found, axis=1)


def _residual(blocks: Blocks, change: Unknowns) -> Unknowns:
    """What a `change` of the unknowns beyond a cut adds to the equations of the last `blocks` before it."""
    count = blocks.shape[-1]
    shifted = np.stack([window(change, t - count, count) for t in range(count + 1)], axis=1)
    return np.einsum("abtk,btk->ak", blocks, shifted)


def is_negligible(residual: Unknowns, blocks: Blocks, unknowns: Unknowns) -> bool:
    """Whether the equations miss by little, beside their own terms."""
    weights = safe_sqrt(np.einsum("aak->ak", blocks[:, :, 0]))
    return bool(np.abs(safe_divide(residual, weights)).max() <= _MISMATCH * np.abs(weights * unknowns).max())


def _define(call: Call, rhs: Array, *matrix: Array) -> list[Array]:
    """The solution, and a number that is above zero if it can be trusted."""
    size, count = rhs.shape
    if len(matrix) == 1:
        return [_by_diagonals(matrix[0].reshape(size, size, -1, count), rhs), np.ones((1, 1))]
    left, right = (Band(part.reshape(size, -1, count)) for part in matrix[:2])
    return [_by_diagonals(*FactoredSystem(left, right, matrix[2], rhs).formed()), np.ones((1, 1))]


_routine = Routine("blocks", _define, batched=False)
