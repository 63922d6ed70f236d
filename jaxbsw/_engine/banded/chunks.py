"""Work through long NumPy arrays in chunks, on a few threads, so that temporaries are small and stay in the cache.

It suits a function whose result in a row depends only on the rows within some `halo`. Each chunk gets that many more
on both sides, and what comes of those is dropped. JAX arrays, and short ones, are a single chunk.
"""

import collections
import contextvars
import ctypes
import functools
import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from ..backend import progress
from ..backend.arrays import periodic_window
from ..backend.namespaces import namespace
from ..backend.platforms import cpu_cores
from ..native.library import enabled
from .band import Band

T = TypeVar("T")

# Smaller chunks spend their time in Python, and so do more threads.
ROWS, _MOST_THREADS = 8192, 4
# The same for a batch of series: the points of all that a CPU works on at a time.
POINTS_AT_ONCE = 2**14
# True in the pool's threads. One that cut its chunk again would wait for its own pool.
_in_pool = contextvars.ContextVar("in_pool", default=False)


class Chunk(NamedTuple):
    """It works on these `rows`, and answers for its `own` among them. If it `wraps`, they go on round a circle."""

    rows: slice = slice(None)
    own: slice = slice(None)
    wraps: bool = False

    @property
    def whole(self) -> bool:
        return self.rows.start is None

    def of(self, tree: T, stride: int = 1) -> T:
        """Its part of arrays whose last axis has `stride` entries for each row. Bands keep their diagonals."""
        if self.whole:
            return tree
        start, stop = stride * self.rows.start, stride * self.rows.stop
        if not self.wraps:
            return jax.tree.map(lambda leaf: leaf[..., start:stop], tree)
        unrolled = jax.tree.map(lambda leaf: periodic_window(leaf, start, stop - start), tree)
        return _with_bands(lambda band: band.wrapped(0), unrolled)


def _is_band(node: Any) -> bool:
    return isinstance(node, Band)


def _with_bands(change: Callable[[Band], Band], tree: T) -> T:
    return jax.tree.map(lambda node: change(node) if _is_band(node) else node, tree, is_leaf=_is_band)


def chunks_of(data: Any, rows: int, halo: int, size: int | None = None, multiple: int = 1) -> list[Chunk]:
    """For a function of `data`. Each begins at a `multiple`."""
    size, halo = (-(-count // multiple) * multiple for count in (max(size or ROWS, 2 * halo), halo))
    if rows <= 2 * size or namespace(data) is not np or _in_pool.get():
        return [Chunk()]
    wraps, found = any(node.period for node in jax.tree.leaves(data, _is_band) if _is_band(node)), []
    for first in range(0, rows, size):
        stop = min(first + size, rows)
        low, high = (first - halo, stop + halo) if wraps else (max(first - halo, 0), min(stop + halo, rows))
        found.append(Chunk(slice(low, high), slice(first - low, stop - low), wraps))
    return found


def chunk_results(function: Callable[[Chunk], T], parts: list[Chunk]) -> Iterator[T]:
    """The results, which threads work out a little ahead."""
    if len(parts) == 1:
        yield function(parts[0])
        return
    native, errors = enabled.value, np.geterr()

    def as_the_caller(chunk: Chunk) -> T:
        with enabled(native), np.errstate(**errors):
            return function(chunk)

    def started(chunk: Chunk) -> Callable[[], T]:
        try:
            return pool.submit(as_the_caller, chunk).result
        except RuntimeError:  # the main thread has ended, and the pool with it
            return functools.partial(function, chunk)

    pool, threads = _pool(os.getpid())
    ahead: collections.deque[Callable[[], T]] = collections.deque()
    for i in range(len(parts)):
        with progress.part(1 / len(parts)):
            ahead.extend(map(started, parts[i + len(ahead) : i + threads + 1]))
            found = ahead.popleft()()
        yield found


@functools.cache
def _pool(process: int) -> tuple[ThreadPoolExecutor, int]:
    """One for each process, since a fork loses its threads. New threads would each take a heap of their own."""
    threads = min(cpu_cores(), _MOST_THREADS)
    return ThreadPoolExecutor(threads, "jaxbsw-chunks", initializer=_in_pool.set, initargs=(True,)), threads


def map_chunks(function: Callable[[Chunk], T], parts: list[Chunk]) -> T:
    """The result for all rows. The last axis of each of its arrays must run over them."""
    if len(parts) == 1:
        return function(parts[0])
    wholes: list[np.ndarray] = []
    size = parts[-1].rows.start + parts[-1].own.stop
    for (rows, own, _), found in zip(parts, chunk_results(function, parts), strict=True):
        leaves, structure = jax.tree.flatten(found)
        wholes = wholes or [np.empty((*leaf.shape[:-1], size), leaf.dtype) for leaf in leaves]
        for whole, leaf in zip(wholes, leaves, strict=True):
            whole[..., rows.start + own.start : rows.start + own.stop] = leaf[..., own]
    result = jax.tree.unflatten(structure, wholes)
    return _with_bands(Band.wrapped, result) if parts[0].wraps else result


def release_memory(rows: int) -> None:
    """After work on so many rows. glibc keeps freed blocks of up to 32 MB, and they can outweigh the result."""
    if rows > 8 * ROWS and sys.platform == "linux":
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)
