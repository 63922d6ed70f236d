"""The congruence A C A' of a symmetric band C by a filter A, and its diagonal. Long concrete bands go in chunks."""

import numpy as np
from jaxtyping import Float

from ..backend.namespaces import Array, namespace
from .band import Band
from .chunks import Chunk, chunks_of, map_chunks
from .cyclic import whole_entries


def congruence(rows: Band, matrix: Band, product: Band | None = None) -> Band:
    """``rows @ matrix @ rows.T``, for `rows` of stride 2. `product` is that of the first two, if it is known.

    It is no narrower than `matrix`, since a loop over levels needs the band to keep its width. Periodic levels share
    no loop.
    """
    reach = max((rows.taps - 1 - matrix.start) // 2, 0 if rows.period else -matrix.start)

    def local(chunk: Chunk) -> Band:
        own = chunk.of(rows)
        half = chunk.of(product) or own @ chunk.of(matrix, rows.stride)
        if namespace(half) is not np:
            return own.times_transpose(half, -reach, reach + 1)
        upper = half.times_transpose(own, 0, reach + 1)
        both = np.concatenate([upper.keep(1, reach + 1).transpose().values, upper.values], axis=-2)
        return Band(both, -reach, 1, upper.period)

    return map_chunks(local, chunks_of((rows, matrix), rows.rows, reach + rows.extent))


def undecimated_congruence(rows: Band, matrix: Band) -> Band:
    """The same for `rows` of stride 1."""

    def local(chunk: Chunk) -> Band:
        own, middle = chunk.of((rows, matrix))
        return own @ (middle @ own.transpose(middle.rows))

    return map_chunks(local, chunks_of((rows, matrix), rows.rows, 2 * rows.extent + matrix.taps))


def widened(matrix: Band, taps: int) -> Band:
    """As wide as congruences by filters of so many `taps` can ever make `matrix`."""
    reach = max(taps - 2, -matrix.start)
    return matrix.keep(-reach, reach + 1)


def quadratic_forms(rows: Band, matrix: Band) -> Float[Array, " pairs"]:
    """The diagonal of ``rows @ matrix @ rows.T``."""
    return quadratic_forms_of_entries(rows, whole_entries(matrix, rows.taps))


def quadratic_forms_of_entries(rows: Band, matrix: Band) -> Float[Array, " pairs"]:
    """The same from the `whole_entries` of a matrix, which on a short circle are not its taps."""

    def local(chunk: Chunk) -> Array:
        own = chunk.of(rows)
        return own.row_products(own.times(chunk.of(matrix, rows.stride), rows.start, rows.stop))

    return map_chunks(local, chunks_of((rows, matrix), rows.rows, rows.extent))
