"""A quicker way for plain calls on short series, alone or in a batch: it has few checks, and one array of weights.

It takes only calls that plainly fit, and binds the same primitive with the same plan as any other call.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._engine import is_on_device, original_of, packed, private_copy, runs_on_cpu, serves_xla, settings
from .._wavelet.transform import Transform
from .._wavelet.wavelet import Wavelet

# The most positions of such a series. The wavelet of a longer one is not worth a second copy of its weights.
_SHORT = 2**14


class _Packed(NamedTuple):
    """One direction of a transform, as a `function` of arrays with these `sizes` and this `dtype`."""

    function: Callable[..., list[jax.Array]]
    sizes: list[int]
    dtype: np.dtype


# For each public function, the transforms that it has packed. A transform decides its entry, and does not know of it.
_PACKED: dict[str, weakref.WeakKeyDictionary[Transform, _Packed | None]] = {
    caller: weakref.WeakKeyDictionary() for caller in ("wavedec", "waverec", "swt", "iswt")
}


def short_call(caller: str, arrays: Sequence[Any], w: Any, axis: Any) -> list[jax.Array] | None:
    """The results of the function `caller`, or `None` if the call must go the usual way."""
    if type(w) is not Wavelet or not _is_short_and_plain(arrays, w.transform.size, axis) or not serves_xla():
        return None
    known = _PACKED[caller]
    try:
        own = known[w.transform]
    except KeyError:
        own = known[w.transform] = _pack(caller, w)
    if own is None or not (own.dtype == np.float32 or settings.jax_enable_x64):
        return None
    batch = arrays[0].shape[:-1]
    if [(array.shape, array.dtype) for array in arrays] != [((*batch, size), own.dtype) for size in own.sizes]:
        return None
    return own.function(*(map(private_copy, arrays) if type(arrays[0]) is np.ndarray else arrays))


def _is_short_and_plain(arrays: Sequence[Any], size: int, axis: Any) -> bool:
    """Whether all are NumPy arrays or all concrete JAX arrays, for a CPU, with this `size` along the last axis."""
    if size > _SHORT or len(set(map(type, arrays))) != 1 or type(axis) is not int:
        return False
    first = arrays[0]
    if type(first) is not np.ndarray and not is_on_device(first):
        return False
    shape = first.shape
    return axis in (-1, len(shape) - 1) and 0 not in shape and runs_on_cpu(first)


def _pack(caller: str, w: Wavelet) -> _Packed | None:
    """A wavelet that came out of `jit` has no original, and may well be used only once."""
    suits_caller = w.decimated == (caller in ("wavedec", "waverec"))
    if not suits_caller or original_of(w.transform) is None:
        return None
    transform = jax.device_get(w.transform)
    if caller in ("wavedec", "swt"):
        return _Packed(packed(transform.analysis, [w.size], w.dtype), [w.size], w.dtype)
    return _Packed(packed(transform.synthesis, transform.sizes, w.dtype), transform.sizes, w.dtype)
