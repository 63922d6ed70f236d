"""Banded matrices, stored by diagonals."""

from typing import Self

import numpy as np
import scipy.sparse

from .backend import Array, add_up, namespace, pytree, static, window

# Rows that NumPy multiplies at a time.
_CHUNK = 2048


@pytree
class Band:
    """The matrix with ``values[..., t, i]`` in row i, column ``i + start + t``.

    Vectors count as zero beyond their ends, so the number of columns is not stored. Leading axes broadcast.
    A band with no taps is the zero matrix.
    """

    values: Array
    start: int = static(default=0)

    @classmethod
    def diagonal_of(cls, entries: Array) -> Self:
        # Unlike a new axis, a reshape leaves the axis of a vmap in front, which spares XLA a transpose.
        return cls(entries.reshape(*entries.shape[:-1], 1, entries.shape[-1]))

    @classmethod
    def from_windows(cls, entries: Array, first: Array, start: int, taps: int) -> Self:
        """Row i holds ``entries[:, i]`` from column ``first[i]`` on. What falls outside the band is dropped."""
        xp = namespace(entries, first)
        source = np.arange(entries.shape[-1]) + start + np.arange(taps)[:, None] - first
        values = xp.take_along_axis(entries, xp.clip(source, 0, len(entries) - 1), axis=0)
        return cls(xp.where((source >= 0) & (source < len(entries)), values, 0), start)

    @classmethod
    def from_sparse(cls, matrix: scipy.sparse.sparray) -> Self:
        entries = scipy.sparse.coo_array(matrix)
        offsets = entries.col.astype(int) - entries.row
        start, stop = (int(offsets.min()), int(offsets.max()) + 1) if entries.nnz else (0, 0)
        values = np.zeros((stop - start, matrix.shape[0]))
        values[offsets - start, entries.row] = entries.data
        return cls(values, start)

    @property
    def taps(self) -> int:
        return self.values.shape[-2]

    @property
    def rows(self) -> int:
        return self.values.shape[-1]

    @property
    def stop(self) -> int:
        return self.start + self.taps

    @property
    def diagonal(self) -> Array:
        return self.values[..., -self.start, :]

    def keep(self, start: int, stop: int) -> "Band":
        """Exactly the diagonals ``start .. stop - 1``, cropped or filled with zeros."""
        return Band(window(self.values, start - self.start, max(stop - start, 0), axis=-2), start)

    def embed(self, offset: int, size: int) -> "Band":
        """This square matrix at ``[offset:, offset:]`` of a zero matrix with `size` rows."""
        return Band(window(self.values, -offset, size), self.start)

    def scale_rows(self, factors: Array) -> "Band":
        return Band(self.values * Band.diagonal_of(factors).values, self.start)

    def scale_columns(self, factors: Array) -> "Band":
        return Band(self.values * self.neighbours(factors), self.start)

    def neighbours(self, vector: Array) -> Array:
        """The entry of `vector` that each stored value multiplies: shape ``(..., taps, rows)``."""
        xp = namespace(self.values, vector)
        if not self.taps:
            return xp.zeros((*vector.shape[:-1], 0, self.rows), vector.dtype)
        padded = window(vector, self.start, self.rows + self.taps - 1)
        return xp.stack([padded[..., t : t + self.rows] for t in range(self.taps)], axis=-2)

    def __call__(self, vector: Array) -> Array:
        """The product with vectors that lie along the last axis."""
        # One padded copy and plain slices: with a pad for each tap, XLA often stores every one of them.
        padded = window(vector, self.start, self.rows + self.taps - 1)
        terms = (self.values[..., t, :] * padded[..., t : t + self.rows] for t in range(self.taps))
        return sum(terms, start=next(terms))

    def transpose(self, rows: int | None = None) -> "Band":
        """The transpose, which has `rows` rows: by default as many as this matrix."""
        if not self.taps:
            return self
        rows = self.rows if rows is None else rows
        padded = window(self.values, 1 - self.stop, rows + self.taps - 1)
        diagonals = [padded[..., self.taps - 1 - t, t : t + rows] for t in range(self.taps)]
        return Band(namespace(padded).stack(diagonals, axis=-2), 1 - self.stop)

    def row_products(self, other: "Band") -> Array:
        """The diagonal of ``self @ other.T``."""
        return add_up(self.values * other.keep(self.start, self.stop).values, -2)

    def __add__(self, other: "Band") -> "Band":
        if not (self.taps and other.taps):
            return self if self.taps else other
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        return Band(self.keep(start, stop).values + other.keep(start, stop).values, start)

    def __neg__(self) -> "Band":
        return Band(-self.values, self.start)

    def __matmul__(self, other: "Band") -> "Band":
        return self.times(other, self.start + other.start, self.stop + other.stop - 1)

    def times(self, other: "Band", start: int, stop: int) -> "Band":
        """The diagonals ``start .. stop - 1`` of the product. It is quickest with the narrower factor first."""
        left = self.keep(max(self.start, start - other.stop + 1), min(self.stop, stop - other.start))
        if not (left.taps and other.taps):
            return self.keep(0, 0)
        taps, rows, width = left.taps, self.rows, stop - start
        right = other.keep(start - left.stop + 1, stop - left.start).values
        if namespace(left.values, right) is not np:
            padded = window(right, left.start, rows + taps - 1)
            shifted = (padded[..., taps - 1 - t : taps - 1 - t + width, t : t + rows] for t in range(taps))
            return Band(sum(left.values[..., t : t + 1, :] * part for t, part in enumerate(shifted)), start)
        # The same sum for NumPy, without an array for each term, and in pieces that stay in the cache.
        batch = np.broadcast_shapes(left.values.shape[:-2], right.shape[:-2])
        out = np.empty((*batch, width, rows), np.result_type(left.values, right))
        for first in range(0, rows, _CHUNK):
            piece = slice(first, first + _CHUNK)
            count = min(_CHUNK, rows - first)
            padded = window(right, first + left.start, count + taps - 1)
            views = np.lib.stride_tricks.sliding_window_view(padded, (width, count), axis=(-2, -1))
            np.einsum("...ti,...ttwi->...wi", left.values[..., piece], views[..., ::-1, :, :, :], out=out[..., piece])
        return Band(out, start)

    def to_sparse(self, columns: int) -> scipy.sparse.csr_array:
        values = np.asarray(self.values)
        tap, row = np.nonzero(values)
        column = row + self.start + tap
        inside = (column >= 0) & (column < columns)
        entries = values[tap, row][inside], (row[inside], column[inside])
        return scipy.sparse.csr_array(entries, shape=(self.rows, columns))
