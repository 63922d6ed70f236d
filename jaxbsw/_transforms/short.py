"""A quicker way for plain calls on short series, whose time goes into checks and into passing the weights.

Once a call has passed its checks, the wavelet remembers the types and shapes of its arguments, with a function that
holds the weights in one array. That runs the same plan as any other call.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np

from .._engine import original_of, packed, private_copy, serves_xla, settings
from .._wavelet.wavelet import Wavelet

# The most entries of such data, and the most signatures that a wavelet remembers.
_SHORT, _SIGNATURES = 2**14, 16

# For each type of concrete array that has been met, what gives its shape and dtype.
_DESCRIBERS: dict[type, Callable[[Any], Hashable]] = {}


def known_call(w: Any, caller: str, arrays: Sequence[Any], axis: Any, dtype: Any) -> Callable[..., Any] | None:
    """A function of the `arrays`, if `w` remembers a call like this one."""
    if type(w) is not Wavelet or "calls" not in vars(w):
        return None
    return vars(w)["calls"].get(_signature(caller, arrays, axis, dtype))


def _signature(caller: str, arrays: Sequence[Any], axis: Any, dtype: Any) -> Hashable | None:
    """All that the checks look at. There is none unless the arrays are of one plain type and the options simple."""
    kinds = set(map(type, arrays))
    if dtype is not None or type(axis) is not int or len(kinds) != 1 or (kind := kinds.pop()) not in _DESCRIBERS:
        return None
    return caller, axis, kind, settings.jax_enable_x64, *map(_DESCRIBERS[kind], arrays)


def remembered(w: Wavelet, caller: str, arrays: Sequence[Any], axis: Any, dtype: Any) -> Callable[..., Any] | None:
    """`known_call` for a call that has passed its checks. It is remembered first, if it is one that gains."""
    first = arrays[0]
    if type(first) is np.ndarray or (isinstance(first, jax.Array) and not isinstance(first, jax.core.Tracer)):
        _DESCRIBERS.setdefault(type(first), _describer(first))
    signature = _signature(caller, arrays, axis, dtype)
    if signature is None or not _gains(w, arrays, axis):
        return None
    calls = vars(w).setdefault("calls", {})
    if len(calls) >= _SIGNATURES:
        calls.clear()
    function = calls[caller] = calls.get(caller) or _with_packed_weights(w, inverse=caller in ("waverec", "iswt"))
    call = function if isinstance(first, jax.Array) else lambda *arrays: function(*map(private_copy, arrays))
    calls[signature] = call
    return call


def _describer(array: Any) -> Callable[[Any], Hashable]:
    """JAX does not document `aval`, but it is several times as quick to read as the shape and the dtype."""
    has_type = isinstance(getattr(array, "aval", None), jax.core.ShapedArray)
    return operator.attrgetter("aval") if has_type else operator.attrgetter("shape", "dtype")


def _gains(w: Wavelet, arrays: Sequence[Any], axis: int) -> bool:
    """A wavelet that came out of `jit` has no original, and may well be used only once."""
    shape = arrays[0].shape
    is_short = axis in (-1, len(shape) - 1) and 0 < np.prod(shape[:-1]) * w.size <= _SHORT
    needs_no_cast = {w.dtype} == {array.dtype for array in arrays} == {jax.dtypes.canonicalize_dtype(w.dtype)}
    return bool(is_short and needs_no_cast and original_of(w) and jax.default_backend() == "cpu" and serves_xla())


def _with_packed_weights(w: Wavelet, inverse: bool) -> Callable[..., Any]:
    transform = jax.device_get(w.transform)
    describe, sizes = (transform.synthesis, transform.sizes) if inverse else (transform.analysis, [transform.size])
    return packed(describe, sizes, w.dtype)
