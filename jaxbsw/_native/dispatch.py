"""Decide which calls get the kernel, and keep what they need ready.

A custom call has no derivative and no sharding rule, and `jax.export` refuses it. So only concrete arrays on one CPU
get it, through a compiled executable, which no trace around the call can see.
"""

import contextvars
import functools
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._algebra.backend import Array, compiled, is_traced, settings, to_host
from .._wavelet.wavelet import Wavelet
from . import plans
from .library import call, library

enabled = contextvars.ContextVar("jaxbsw_kernel", default=True)
# Programs count in 32 bits.
_MAX_SIZE = 2**26

Ready = Callable[..., Any]
# For each wavelet: its programs, and under a key of the caller's, functions that run them.
_cache: weakref.WeakKeyDictionary[Wavelet, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _wanted() -> bool:
    """JAX's debugging modes run a function step by step, which a compiled executable cannot do."""
    return enabled.get() and not (settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs)


def signature(array: Any) -> Any:
    """What decides how an array is checked and where it runs, or `None` if it is no plain concrete array."""
    if type(array) is np.ndarray:
        return array.shape, array.dtype, settings.jax_default_device
    if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
        return array.shape, array.dtype, array.sharding, array.committed
    return None


def known(w: Any, key: Any) -> Ready | None:
    """The function that `prepare` made for this key. For short series, checking again would be most of the time."""
    if type(w) is not Wavelet or not _wanted() or (ready := _cache.get(w)) is None:
        return None
    return ready.get((key, settings.jax_enable_x64))


def prepare(w: Wavelet, arrays: Sequence[Array], axis: int, inverse: bool, key: Any) -> Ready | None:
    """A function of such `arrays` that runs the kernel, if they can have it. A `key` lets `known` find it."""
    if not _wanted() or w.size > _MAX_SIZE or is_traced(arrays, w.transform):
        return None
    placed = [array for array in (*arrays, w.transform.finest.to_details.values) if isinstance(array, jax.Array)]
    devices = {device for array in placed for device in array.sharding.device_set}
    if settings.jax_default_device is not None and len(placed) <= len(arrays):
        devices.add(settings.jax_default_device)
    if len(devices) != 1 or getattr(device := devices.pop(), "platform", None) != "cpu":
        return None
    sharded = any(isinstance(array.sharding, jax.NamedSharding) for array in placed)
    if sharded or not jax.sharding.get_abstract_mesh().empty or (instructions := library().instructions) is None:
        return None

    dtypes = [jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays]
    real, ready = np.finfo(np.result_type(*dtypes)).dtype, _cache.setdefault(w, {})
    if (inverse, real) not in ready:
        program = (plans.synthesis if inverse else plans.analysis)(to_host(w), real)
        with jax.ensure_compile_time_eval(), jax.default_device(device), np.errstate(over="ignore"):
            ready[inverse, real] = jax.device_put(program.finish())
    words, weights = ready[inverse, real]
    committed = next((array.sharding for array in placed if array.committed), None)
    shapes = tuple((a.shape, d) for a, d in zip((words, weights, *arrays), (words.dtype, real, *dtypes), strict=True))
    sizes = (w.size,) if inverse else tuple(w.transform.sizes)
    executable = _executable(shapes, sizes, axis, instructions, device, committed, settings.jax_enable_x64)
    function = functools.partial(executable, words, weights)
    if key is not None and real <= w.dtype:  # else each call has a warning to give
        if len(ready) > 256:
            ready.clear()
        ready[key, settings.jax_enable_x64] = function
    return function


@functools.lru_cache(512)
def _executable(
    shapes: tuple[Any, ...],
    sizes: tuple[int, ...],
    axis: int,
    instructions: int,
    device: Any,
    committed: Any,
    x64: bool,
) -> Any:
    def run(words: jax.Array, weights: jax.Array, *arrays: jax.Array) -> Any:
        dtype = jnp.result_type(*arrays)
        rows = [jnp.moveaxis(array.astype(dtype), axis, -1) for array in arrays]
        if dtype.kind != "c":
            found = call(words, weights, rows, sizes, instructions)
        else:
            parts = call(words, weights, [jnp.stack([row.real, row.imag]) for row in rows], sizes, instructions)
            found = [jax.lax.complex(*part) for part in parts]
        found = [jnp.moveaxis(part, -1, axis) for part in found]
        return found if len(found) > 1 else found[0]

    with jax.default_device(device):
        function: Any = compiled(run)
        return function.lower(*(jax.ShapeDtypeStruct(*shape, sharding=committed) for shape in shapes)).compile()
