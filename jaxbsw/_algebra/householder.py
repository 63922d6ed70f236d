"""Many small systems of linear constraints at once. The last axis of every array runs over the systems."""

import numpy as np

from .backend import Array, add_up, constant, divide, namespace, root

# The systems that NumPy takes at a time, so that its temporaries stay in the cache.
_CHUNK = 4096


def orthonormalise(rows: Array, values: Array, support: Array, count: int) -> tuple[Array, Array]:
    """Rewrite ``rows @ u == values`` as ``frame[:m] @ u == targets``, for u that is zero off `support`.

    `rows` has shape ``(m, size, systems)``. `frame` holds the first `count` vectors of an orthonormal basis,
    so those beyond m are the free directions. The first q vectors depend on the first q rows only. A system
    with fewer entries than rows keeps its first rows, and zero vectors fill its frame.
    """
    xp = namespace(rows, values, support)
    if xp is np and support.shape[-1] > _CHUNK:
        pieces = (slice(first, first + _CHUNK) for first in range(0, support.shape[-1], _CHUNK))
        parts = [orthonormalise(rows[..., piece], values[..., piece], support[..., piece], count) for piece in pieces]
        frames, targets_found = zip(*parts, strict=True)
        return np.concatenate(frames, axis=-1), np.concatenate(targets_found, axis=-1)
    rank = xp.where(support, xp.cumsum(support, axis=0) - 1, -1)
    rows = rows * support
    scale = constant(abs(rows).max(axis=1))
    rows, values = divide(rows, scale[:, None]), divide(values, scale)
    negligible = 16 * np.finfo(rows.dtype).eps

    mirrors, targets = [], []
    for q in range(len(values)):
        row, pivot = rows[0] * (rank >= q), rank == q
        signed = root(add_up(row * row, 0))
        signed = xp.where(add_up(row * pivot, 0) < 0, signed, -signed)
        mirror = row - signed * pivot
        mirrors.append(mirror * root(divide(2, add_up(mirror * mirror, 0))))
        # A row that repeats earlier ones has nothing left to determine its target.
        targets.append(divide(values[0], xp.where(abs(signed) > negligible, signed, 0)))
        rows = _reflect(rows[1:], mirrors[-1])
        values = values[1:] - add_up(rows * pivot, 1) * targets[-1]

    frame = (rank == np.arange(count)[:, None, None]).astype(rows.dtype)
    for mirror in reversed(mirrors):
        frame = _reflect(frame, mirror)
    return frame, xp.stack(targets) if targets else values


def _reflect(vectors: Array, mirror: Array) -> Array:
    return vectors - add_up(vectors * mirror, 1)[:, None] * mirror
