"""Find the compiled kernel, and call it from NumPy or from XLA."""

import array
import ctypes
import functools
import importlib.machinery
import os
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .sources import fingerprint

INSTRUCTIONS = ("baseline", "avx2", "avx512")
# In the order of routines.h.
ROUTINES = (
    "plan",
    "product",
    "householder",
    "elimination",
    "kalman",
    "nearby_sum",
    "box_filter",
    "restack",
    "blocks",
    "inclusion",
    "shear",
    "take",
    "overlay",
    "matvec",
    "recentre",
)
_TARGET = "jaxbsw_kernel"
_ERRORS = {1: (ValueError, "the call does not fit the sizes of its arrays"), 2: (MemoryError, "out of memory")}

# JAX traces and compiles again when this changes.
enabled = jax.make_user_context(True)

Shape = tuple[int, ...]


class Library(NamedTuple):
    """`instructions` indexes `INSTRUCTIONS`. If there is a `problem`, the kernel is not to be used."""

    shared: Any = None
    instructions: int = 0
    problem: str = ""


@functools.cache
def for_numpy() -> Library:
    """This starts no back end of JAX."""
    if is_turned_off():
        return Library(problem="JAXBSW_KERNEL turns it off")
    if (setting := _setting()) not in ("", "1", "on", *INSTRUCTIONS):
        raise ValueError(f"JAXBSW_KERNEL is {setting!r}. Unset it, or set it to off or one of {INSTRUCTIONS}.")
    shared, problem = built_library(Path(__file__).with_name("_kernel"))
    if problem:
        return Library(problem=problem)
    try:
        shared.jaxbsw_from_numpy.argtypes = [ctypes.c_void_p]
        widest = min(shared.jaxbsw_widest(), INSTRUCTIONS.index(setting) if setting in INSTRUCTIONS else 2)
        _try(from_numpy, Library(shared, widest), np.asarray)
    except (AttributeError, ValueError) as error:
        return _broken(error)
    return Library(shared, widest)


def _setting() -> str:
    return os.environ.get("JAXBSW_KERNEL", "").lower()


def is_turned_off() -> bool:
    return _setting() in ("0", "off")


def built_library(stem: Path) -> tuple[Any, str]:
    """The extension that was built from the sources beside it, or why there is none."""
    paths = (stem.with_name(stem.name + suffix) for suffix in importlib.machinery.EXTENSION_SUFFIXES)
    if (path := next(filter(Path.exists, paths), None)) is None:
        return None, "it was not built; install jaxbsw again where there is GCC or Clang"
    try:
        shared = ctypes.CDLL(str(path))
    except OSError as error:
        return None, _broken(error).problem
    if not hasattr(shared, "jaxbsw_fingerprint") or shared.jaxbsw_fingerprint() % 2**32 != fingerprint(stem.parent):
        return None, "it was built from other sources than these; install jaxbsw again"
    return shared, ""


@functools.cache
def for_xla() -> Library:
    if (library := for_numpy()).problem:
        return library
    # With the CPU started, a kernel that this XLA refuses fails below, and not when JAX starts it.
    if (device := cpu_device()) is None:
        return Library(problem="it runs on a CPU, and JAX_PLATFORMS leaves the CPU out")
    try:
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(library.shared.jaxbsw_from_xla), platform="cpu")
        _in_a_new_thread(lambda: _try(from_xla, library, functools.partial(jax.device_put, device=device)))
    except (AttributeError, RuntimeError, ValueError) as error:
        return _broken(error)
    return library


def cpu_device() -> Any:
    """`None` if the user has left the CPU out of JAX's platforms."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def _in_a_new_thread(check: Callable[[], None]) -> None:
    """It has none of the traces, meshes and modes that the first caller may be in.

    Python may refuse new threads once its main thread has ended. That is no fault of the kernel, which has passed the
    same check from NumPy, so the check is then left out.
    """
    errors: list[Exception] = []

    def run() -> None:
        try:
            check()
        except Exception as error:
            errors.append(error)

    thread = threading.Thread(target=run)
    try:
        thread.start()
    except RuntimeError:
        return
    thread.join()
    if errors:
        raise errors[0]


def serves_numpy() -> bool:
    return enabled.value and not for_numpy().problem


def serves_xla() -> bool:
    return enabled.value and not for_xla().problem


def from_xla(
    library: Library, routine: str, operands: Sequence[Any], shapes: Sequence[Shape], words: Sequence[int]
) -> list[Any]:
    """The results, which have these `shapes`. The operands have one dtype, and `words` are the routine's settings."""
    function = jax.ffi.ffi_call(_TARGET, [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes])
    numbers = {"routine": np.int32(ROUTINES.index(routine)), "instructions": np.int32(library.instructions)}
    return list(function(*operands, words=np.array(words, np.int64), **numbers))


def from_numpy(
    library: Library, routine: str, operands: Sequence[Any], shapes: Sequence[Shape], words: Sequence[int]
) -> list[Any]:
    """The same for NumPy arrays, in this thread. Other threads can run meanwhile."""
    dtype = operands[0].dtype
    readable = [part if _is_readable(part) else np.array(part, order="C") for part in operands]
    results = [np.empty(shape, dtype) for shape in shapes]
    numbers = [ROUTINES.index(routine), library.instructions, dtype.itemsize, len(operands), len(results), len(words)]
    numbers += words
    for part in readable + results:
        numbers += part.ctypes.data, part.ndim, *part.shape, *part.strides
    packed = array.array("q", numbers)
    if status := library.shared.jaxbsw_from_numpy(packed.buffer_info()[0]):
        kind, message = _ERRORS[status]
        raise kind(f"jaxbsw: {message}")
    return results


def _is_readable(operand: np.ndarray) -> bool:
    return operand.flags.aligned and (operand.strides[-1] == operand.itemsize or operand.shape[-1] == 1)


def _try(call: Any, library: Library, place: Any) -> None:
    """Twice the next entry, as a product of bands, on enough entries for whole vectors."""
    size = 99
    operands = [place(np.full((1, size), 2, np.float32)), place(np.arange(size, dtype=np.float32)[None])]
    (found,) = call(library, "product", operands, [(1, size)], (2, 1, 1, 1, 0))
    if jax.device_get(found).tolist() != [[*range(2, 2 * size, 2), 0]]:
        raise ValueError("it fails its own check")


def _broken(error: Exception) -> Library:
    return Library(problem=f"it does not load ({error}); install jaxbsw again")
