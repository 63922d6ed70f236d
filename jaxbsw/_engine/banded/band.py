"""Banded matrices, stored by diagonals."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Inexact, Int, Shaped

from ..backend.arrays import deinterleave, every_other, interleave, periodic_window, window
from ..backend.columns import overlaid
from ..backend.namespaces import Array, namespace, pytree, static
from ..backend.rows import sheared
from .products import LEFT, RIGHT, WHOLE, Product, product, transposed


@pytree
class Band:
    """The matrix with ``values[..., t, i]`` in row i, column ``stride * i + start + t``.

    A filter from one level to the next has stride 2, and everything else stride 1. Vectors count as zero beyond
    their ends, so the number of columns is not stored. Leading axes broadcast. A band with no taps is zero.

    A band with a `period` lies on a circle of so many columns. Taps that wrap onto one column add up, so products are
    those of the band repeated for ever. cyclic.py has what else such bands need.
    """

    values: Float[Array, "*batch taps rows"]
    start: int = static(default=0)
    stride: int = static(default=1)
    period: int = static(default=0)

    @staticmethod
    def diagonal_of(entries: Float[Array, "*batch rows"]) -> "Band":
        # Unlike a new axis, a reshape leaves the axis of a vmap in front, which spares XLA a transpose.
        return Band(entries.reshape(*entries.shape[:-1], 1, entries.shape[-1]))

    @staticmethod
    def from_windows(entries: Float[Array, "width rows"], first: Int[Array, " rows"], start: int, taps: int) -> "Band":
        """Row i holds ``entries[:, i]`` from column ``first[i]`` on. What falls outside the band is dropped."""
        xp = namespace(entries, first)
        source = np.arange(entries.shape[-1]) + start + np.arange(taps)[:, None] - first
        values = xp.take_along_axis(entries, xp.clip(source, 0, len(entries) - 1), axis=0)
        return Band(xp.where((source >= 0) & (source < len(entries)), values, 0), start)

    @staticmethod
    def from_sparse(matrix: scipy.sparse.sparray, stride: int = 1) -> "Band":
        entries = scipy.sparse.coo_array(matrix)
        offsets = entries.col.astype(int) - stride * entries.row
        start, stop = (int(offsets.min()), int(offsets.max()) + 1) if entries.nnz else (0, 0)
        values = np.zeros((stop - start, matrix.shape[0]))
        values[offsets - start, entries.row] = entries.data
        return Band(values, start, stride)

    @staticmethod
    def from_phases(even: "Band", odd: "Band") -> "Band":
        """The inverse of `phases`."""
        used = [(band, parity) for parity, band in enumerate((even, odd)) if band.taps]
        start, stop = min(band.start for band, _ in used), max(band.stop for band, _ in used)
        both = namespace(even, odd).stack([band.keep(start, stop).values for band in (even, odd)], axis=-2)
        whole = Band(both.reshape(*both.shape[:-3], 2 * (stop - start), even.rows), 2 * start, 2)
        return whole.keep(min(2 * b.start + p for b, p in used), max(2 * b.stop - 1 + p for b, p in used))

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
    def extent(self) -> int:
        """A bound on how far out its diagonals lie."""
        return max(-self.start, self.stop)

    @property
    def diagonal(self) -> Float[Array, "*batch rows"]:
        return self.values[..., -self.start, :]

    def holding(self, values: Array) -> "Band":
        """The same diagonals with other values."""
        return Band(values, self.start, self.stride, self.period)

    def wrapped(self, period: int | None = None) -> "Band":
        """On a circle: by default that which its rows go round once. A `period` of 0 takes it off."""
        return Band(self.values, self.start, self.stride, self.stride * self.rows if period is None else period)

    def _new(self, values: Array, start: int, stride: int = 1) -> "Band":
        return Band(values, start, stride, stride * values.shape[-1] if self.period else 0)

    def _columns(self, vector: Array, size: int) -> Array:
        """So many entries, from the one that the first stored value multiplies."""
        return (
            periodic_window(window(vector, 0, self.period), self.start, size)
            if self.period
            else window(vector, self.start, size)
        )

    def keep(self, start: int, stop: int) -> "Band":
        """Exactly the diagonals ``start .. stop - 1``, cropped or filled with zeros."""
        if start == self.start and stop == self.stop:
            return self
        taps = max(stop - start, 0)
        if start < self.start or stop > self.stop:
            return Band(overlaid([self.values], [self.start - start], taps), start, self.stride, self.period)
        return Band(window(self.values, start - self.start, taps, axis=-2), start, self.stride, self.period)

    def within(self, start: int, stop: int) -> "Band":
        """Without the diagonals outside ``start .. stop - 1``."""
        return self.keep(max(start, self.start), min(stop, self.stop))

    def part(self, row: int, rows: int, column: int = 0) -> "Band":
        """The matrix ``[row : row + rows, column:]``. Negative numbers add empty rows or columns in front."""
        return Band(window(self.values, row, rows), self.start + self.stride * row - column, self.stride, self.period)

    def phases(self) -> list["Band"]:
        """Bands of stride 1 for the even and for the odd columns. A band of stride 1 is its own only phase."""
        if self.stride == 1:
            return [self]
        firsts = (((parity - self.start) % 2, (self.start + 1 - parity) // 2) for parity in (0, 1))
        return [self._new(every_other(self.values, tap), start) for tap, start in firsts]

    def scale_rows(self, factors: Shaped[Array, "... rows"]) -> "Band":
        return self.holding(self.values * factors.reshape(*factors.shape[:-1], 1, self.rows))

    def neighbours(self, vector: Shaped[Array, "*batch columns"]) -> Shaped[Array, "*batch taps rows"]:
        """The entry of `vector` that each stored value multiplies."""
        if self.period:
            vector = self._columns(vector, self.stride * self.rows + self.taps)
        row = Band.diagonal_of(vector).values
        return sheared(row, (self.taps, self.rows), 0 if self.period else self.start, self.stride)

    def __call__(self, vector: Inexact[Array, "... columns"]) -> Inexact[Array, "... rows"]:
        """The product with vectors that lie along the last axis."""
        if not self.taps:
            return 0 * window(vector, 0, self.rows)
        padded = self._columns(vector, self.stride * self.rows + self.taps - 1)
        phases = [padded] if self.stride == 1 else deinterleave(padded)
        places = (divmod(t, self.stride) for t in range(self.taps))
        terms = (self.values[..., t, :] * window(phases[p], shift, self.rows) for t, (shift, p) in enumerate(places))
        return sum(terms, start=next(terms))

    def transpose(self, rows: int | None = None) -> "Band":
        """The transpose of a band of stride 1. It has `rows` rows: by default as many as this matrix."""
        rows = self.rows if rows is None else rows
        if not self.period:
            return Band(transposed(self.values, self.start, rows), 1 - self.stop)
        repeated = periodic_window(self.values, 1 - self.stop, rows + self.taps)
        return self._new(transposed(repeated, 1 - self.taps, rows), 1 - self.stop)

    def transposed_product(self, vector: Inexact[Array, "... rows"]) -> Inexact[Array, "... columns"]:
        """The product of the transpose of a band of stride 2 with `vector`, in twice its length."""
        return interleave(*(phase.transpose()(vector) for phase in self.phases()))

    def row_products(self, other: "Band") -> Float[Array, "... rows"]:
        """The diagonal of ``self @ other.T``."""
        own, theirs = self.values, other.keep(self.start, self.stop).values
        if isinstance(own, np.ndarray) and isinstance(theirs, np.ndarray):
            return np.einsum("...tk,...tk->...k", own, theirs)
        return (own * theirs).sum(-2)

    def __add__(self, other: "Band") -> "Band":
        if not (self.taps and other.taps):
            return self if self.taps else other
        start, stop = min(self.start, other.start), max(self.stop, other.stop)
        values = overlaid([self.values, other.values], [self.start - start, other.start - start], stop - start)
        return Band(values, start, self.stride, self.period or other.period)

    def __neg__(self) -> "Band":
        return self.holding(-self.values)

    def __matmul__(self, other: "Band") -> "Band":
        return self.times(other, other.stride * self.start + other.start, other.stride * (self.stop - 1) + other.stop)

    def times(self, other: "Band", start: int, stop: int) -> "Band":
        """The diagonals ``start .. stop - 1`` of the product. At most one of the two has stride 2."""
        how = Product(WHOLE, self.stride, other.stride, self.start, other.stride * self.start + other.start - start)
        right = other.values
        if self.period:
            how, right = how._replace(start=0), periodic_window(right, self.start, self.period + self.taps)
        values = product(how, self.values, right, max(stop - start, 0), self.rows)
        return self._new(values, start, self.stride * other.stride)

    def times_transpose(self, other: "Band", start: int, stop: int) -> "Band":
        """The diagonals ``start .. stop - 1`` of ``self @ other.T``, for two bands of one stride."""
        how = Product(LEFT, 1, self.stride, start, self.stride * start + other.start - self.start)
        right = other.values
        if self.period:
            how, right = how._replace(start=0), periodic_window(right, start, self.rows + stop - start)
        return self._new(product(how, right, self.values, stop - start, self.rows), start)

    def transpose_times(self, other: "Band", start: int | None = None, stop: int | None = None) -> "Band":
        """``self.T @ other``, or those of its diagonals, in `stride` times the rows. `other` has no lesser stride."""
        stride = other.stride // self.stride
        start = other.start - stride * (self.stop - 1) if start is None else start
        stop = other.stop - stride * self.start if stop is None else stop
        how = Product(RIGHT, self.stride, stride, self.start, stride * self.start + start - other.start)
        factors = [self.values, other.values]
        if self.period:
            how = how._replace(start=self.start - self.stride * self.extent)
            factors = [periodic_window(values, -self.extent, self.rows + 2 * self.extent) for values in factors]
        return self._new(product(how, factors[0], factors[1], stop - start, self.stride * self.rows), start, stride)

    def to_sparse(self, columns: int) -> scipy.sparse.csr_array:
        values = np.asarray(self.values)
        tap, row = np.nonzero(values)
        column = self.stride * row + self.start + tap
        column = column % self.period if self.period else column
        inside = (column >= 0) & (column < columns)
        entries = values[tap, row][inside], (row[inside], column[inside])
        return scipy.sparse.csr_array(entries, shape=(self.rows, columns))
