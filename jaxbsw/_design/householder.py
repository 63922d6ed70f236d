"""Many small systems of linear constraints at once. The last axis of every array runs over the systems."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._engine import (
    Array,
    Call,
    Chunk,
    Routine,
    chunks_of,
    map_chunks,
    namespace,
    safe_divide,
    safe_sqrt,
    scan,
    stop_gradient,
)

# The systems that NumPy takes at a time, so that its temporaries stay in the cache.
_CHUNK = 4096
# For so few rows, JAX compiles the steps and their derivatives sooner than a loop over them.
_UNROLLED = 2
# The sign of a row's leading entry chooses its reflection, and so the free directions that a `Layer`'s parameters
# stand for. On even grids that entry is zero but for rounding, so up to this share of the row it counts as zero.
_TIE = 1e-9


def orthonormalise(
    rows: Float[Array, "m size systems"],
    values: Float[Array, "m systems"],
    support: Bool[Array, "size systems"],
    count: int,
) -> tuple[Float[Array, "count size systems"], Float[Array, "m systems"]]:
    """Rewrite ``rows @ u == values`` as ``frame[:m] @ u == targets``, for u that is zero off `support`.

    `frame` holds the first `count` vectors of an orthonormal basis, so those beyond m are the free directions.
    The first q vectors depend on the first q rows only. A system with fewer entries than rows keeps its first
    rows, and zero vectors fill its frame.
    """
    known, size, systems = rows.shape
    call = Call(((count * size, systems), (known, systems)))
    frame, targets = _routine(call, rows.reshape(known * size, systems), values, support.astype(rows.dtype))
    return frame.reshape(count, size, systems), targets


def _define(call: Call, rows: Array, values: Array, support: Array) -> list[Array]:
    size, systems = support.shape
    count = call.shapes[0][0] // size

    def local(chunk: Chunk) -> list[Array]:
        own_rows, own_values, own_support = chunk.of((rows, values, support))
        width = own_support.shape[-1]
        frame, targets = _reflected(own_rows.reshape(len(values), size, width), own_values, own_support > 0, count)
        return [frame.reshape(count * size, width), targets]

    return map_chunks(local, chunks_of((rows, values, support), systems, 0, _CHUNK))


def _reflected(rows: Array, values: Array, support: Array, count: int) -> tuple[Array, Array]:
    xp = namespace(rows, values, support)
    earlier = np.tri(len(support), k=-1, dtype=bool)[..., None]
    rank = xp.where(support, (support & earlier).sum(1), -1)
    frame = (rank == np.arange(count)[:, None, None]).astype(rows.dtype)
    if not len(values):
        return frame, values
    rows = rows * support
    scale = safe_divide(1, stop_gradient(xp.abs(rows).max(axis=1)))
    negligible = 16 * float(np.finfo(rows.dtype).eps)
    tie = max(negligible, _TIE)

    def reflect(vectors: Array, mirror: Array) -> tuple[Array, None]:
        return vectors - (vectors * mirror).sum(1)[:, None] * mirror, None

    def settle(left: tuple[Array, Array], q: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        rows, values = left
        row, pivot = rows[q] * (rank >= q), rank == q
        length, lead = safe_sqrt((row * row).sum(0)), (row * pivot).sum(0)
        signed = xp.where(lead < -tie * length, length, -length)
        mirror = (row - signed * pivot) * safe_divide(1, safe_sqrt(signed * (signed - lead)))
        # A row that repeats earlier ones has nothing left to determine its target.
        target = safe_divide(values[q], xp.where(length > negligible, signed, 0))
        rows = reflect(rows, mirror)[0]
        return (rows, values - (rows * pivot).sum(1) * target), (mirror, target)

    start, unroll = (rows * scale[:, None], values * scale), len(values) <= _UNROLLED
    _, (mirrors, targets) = scan(settle, start, np.arange(len(values)), recompute=True, unroll=unroll)
    return scan(reflect, frame, mirrors, reverse=True, recompute=True, unroll=unroll)[0], targets


_routine = Routine("householder", _define, batched=False)
