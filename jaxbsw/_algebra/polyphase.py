"""Vectors and banded matrices split into their even and odd slots.

Pair k holds the slots 2k and 2k + 1. On pairs, every operator between two levels is a small block of square
banded matrices, so nothing else in the package needs strides.
"""

import scipy.sparse

from .backend import Array, namespace, pytree, static, window
from .band import Band


def interleave(even: Array, odd: Array) -> Array:
    return namespace(even, odd).stack([even, odd], axis=-1).reshape(*even.shape[:-1], 2 * even.shape[-1])


@pytree
class Filter:
    """A matrix with one row for each pair, and the blocks that act on the even and on the odd slots."""

    even: Band
    odd: Band

    @property
    def span(self) -> int:
        """The distance, in slots, between the outermost entries of a row."""
        parts = [(band, parity) for parity, band in enumerate((self.even, self.odd)) if band.taps]
        return max(2 * (b.stop - 1) + p for b, p in parts) - min(2 * b.start + p for b, p in parts)

    def __call__(self, even: Array, odd: Array) -> Array:
        terms = [band(part) for band, part in ((self.even, even), (self.odd, odd)) if band.taps]
        return sum(terms[1:], start=terms[0])

    def __add__(self, other: "Filter") -> "Filter":
        return Filter(self.even + other.even, self.odd + other.odd)

    def after(self, blocks: "Blocks") -> "Filter":
        """The product with a square matrix on the slots."""
        return blocks.even.then(self.even) + blocks.odd.then(self.odd)

    def then(self, band: Band) -> "Filter":
        """The product ``band @ self``."""
        return Filter(band @ self.even, band @ self.odd)

    def dot(self, other: "Filter", reach: int) -> Band:
        """The diagonals ``-reach .. reach`` of ``self @ other.T``."""
        even = self.even.times(other.even.transpose(), -reach, reach + 1)
        return even + self.odd.times(other.odd.transpose(), -reach, reach + 1)

    def row_products(self, other: "Filter") -> Array:
        """The diagonal of ``self @ other.T``."""
        pairs = (self.even, other.even), (self.odd, other.odd)
        return sum(mine.row_products(theirs) for mine, theirs in pairs if mine.taps)

    def within(self, first: int, last: int) -> "Filter":
        """Without the entries beyond the slots ``2k + first .. 2k + last`` of row k."""

        def crop(band: Band, parity: int) -> Band:
            start, stop = (first - parity + 1) // 2, (last - parity) // 2 + 1
            return band.keep(max(start, band.start), min(stop, band.stop))

        return Filter(crop(self.even, 0), crop(self.odd, 1))

    def masked(self, rows: Array, even: Array, odd: Array) -> "Filter":
        """With its rows, even columns and odd columns multiplied by these factors."""
        return Filter(self.even.scale_rows(rows).scale_columns(even), self.odd.scale_rows(rows).scale_columns(odd))


@pytree
class Blocks:
    """A square matrix on the slots, by its even and its odd rows."""

    even: Filter
    odd: Filter

    def transpose(self) -> "Blocks":
        even = Filter(self.even.even.transpose(), self.odd.even.transpose())
        return Blocks(even, Filter(self.even.odd.transpose(), self.odd.odd.transpose()))


@pytree
class Layout:
    """How a level arranges its `fine` coefficients in `pairs`.

    Decimated: `margin` empty slots come first, so that the coarse coefficients are the even slots. The
    `details` begin at pair `margin`.

    Non-decimated: the coefficients of all phases stand end to end, with empty slots between them. The level
    pairs them twice, the second time one slot further on. So there are as many pairs as coefficients and all
    levels have one shape, which lets `lax.scan` run over them.
    """

    fine: int = static()
    pairs: int = static()
    details: int = static()
    margin: int = static()
    decimated: bool = static()

    def split(self, vector: Array, spare: int = 0) -> tuple[Array, Array]:
        """The even and the odd slots. A decimated level can add `spare` empty pairs at both ends."""
        size = self.pairs + 2 * spare if self.decimated else self.pairs // 2
        paired = window(vector, -self.margin - 2 * spare, 2 * size).reshape(*vector.shape[:-1], size, 2)
        even, odd = paired[..., 0], paired[..., 1]
        if self.decimated:
            return even, odd
        xp = namespace(vector)
        return xp.concatenate([even, odd], axis=-1), xp.concatenate([odd, window(even, 1, size)], axis=-1)

    def merge(self, even: Array, odd: Array) -> Array:
        """The inverse of `split`. It averages the two pairings of a non-decimated level."""
        if not self.decimated:
            half = self.pairs // 2
            even, odd = (
                (even[..., :half] + window(odd[..., half:], -1, half)) / 2,
                (odd[..., :half] + even[..., half:]) / 2,
            )
        return window(interleave(even, odd), self.margin, self.fine)

    def split_matrix(self, matrix: Band) -> Blocks:
        def columns(rows: Array, parity: int) -> Filter:
            # Tap t of a row of this parity lies `first + t` slots beyond the even slot of its pair.
            first = matrix.start + parity
            even, odd = rows[..., first % 2 :: 2, :], rows[..., (first + 1) % 2 :: 2, :]
            return Filter(Band(even, (first + 1) // 2), Band(odd, first // 2))

        even_rows, odd_rows = self.split(matrix.values)
        return Blocks(columns(even_rows, 0), columns(odd_rows, 1))

    def to_sparse(self, rows: Filter) -> scipy.sparse.csr_array:
        """A decimated filter as a matrix from the fine coefficients to the pairs."""
        blocks = scipy.sparse.hstack([rows.even.to_sparse(self.pairs), rows.odd.to_sparse(self.pairs)], format="csr")
        slots = range(self.margin, self.margin + self.fine)
        return blocks[:, [slot // 2 + slot % 2 * self.pairs for slot in slots]]
