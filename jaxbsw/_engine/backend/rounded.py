"""Keep a float64 array as its rounded copy on a device and what the rounding left, which takes half the bytes."""

from typing import Any

import jax
import numpy as np


class Rounded:
    """`np.asarray` gives back every bit of `exact`."""

    def __init__(self, exact: np.ndarray, placed: jax.Array | np.ndarray) -> None:
        self.placed, self.dtype = placed, exact.dtype
        rows = exact.reshape(-1, exact.shape[-1] if exact.shape[-1] > 3 else exact.size)
        self._rests = [] if placed.dtype == exact.dtype else list(map(_rest, rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        found = np.asarray(self.placed, self.dtype)
        for row, rest in zip(found.reshape(len(self._rests) or 1, -1), self._rests, strict=False):
            if rest is not None and rest.dtype == np.int32:
                row.view(np.int64)[row != 0] += rest
            elif rest is not None:
                row[:] = rest
        return found if dtype is None else found.astype(dtype, copy=False)

    def __reduce__(self) -> Any:
        return np.asarray, (np.asarray(self),)


def _rest(row: np.ndarray) -> np.ndarray | None:
    """For each entry but the zeros, the steps of float64 from its float32. Beyond that one's range, the row itself."""
    with np.errstate(over="ignore"):
        single = row.astype(np.float32)
    steps = row.view(np.int64) - single.astype(np.float64).view(np.int64)
    if not steps.any():
        return None
    if max(steps.max(), -steps.min()) > np.iinfo(np.int32).max or steps[single == 0].any():
        return row.copy()
    return steps[single != 0].astype(np.int32)
