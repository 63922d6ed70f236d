"""Find the compiled kernel, and hand it to XLA."""

import ctypes
import functools
import importlib.machinery
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .program import Program

INSTRUCTIONS = ("baseline", "avx2", "avx512")
_TARGET = "jaxbsw_transform"


class Library(NamedTuple):
    """`instructions` indexes `INSTRUCTIONS`. If it is `None`, `problem` says why."""

    instructions: int | None
    problem: str = ""


@functools.cache
def library() -> Library:
    setting = os.environ.get("JAXBSW_KERNEL", "").lower()
    if setting in ("0", "off"):
        return Library(None, "JAXBSW_KERNEL turns it off")
    if setting not in ("", "1", "on", *INSTRUCTIONS):
        raise ValueError(f"JAXBSW_KERNEL is {setting!r}. Unset it, or set it to off or one of {INSTRUCTIONS}.")
    paths = (Path(__file__).with_name(f"_kernel{suffix}") for suffix in importlib.machinery.EXTENSION_SUFFIXES)
    if (path := next(filter(Path.exists, paths), None)) is None:
        return Library(None, "it was not built; install jaxbsw again where there is GCC or Clang")
    try:
        shared = ctypes.CDLL(str(path))
        # With the CPU started, a kernel that this XLA refuses fails here, and not when JAX starts it.
        device = jax.local_devices(backend="cpu")[0]
        jax.ffi.register_ffi_target(_TARGET, jax.ffi.pycapsule(shared.jaxbsw_transform), platform="cpu")
        instructions = min(shared.jaxbsw_widest(), INSTRUCTIONS.index(setting) if setting in INSTRUCTIONS else 2)
        _try(instructions, device)
    except (AttributeError, OSError, RuntimeError, ValueError) as error:
        return Library(None, f"it does not load ({error}); install jaxbsw again")
    return Library(instructions)


def call(words: Any, weights: Any, arrays: list[jax.Array], sizes: tuple[int, ...], instructions: int) -> Any:
    """The custom call, on real arrays whose last axis is the signal."""
    results = [jax.ShapeDtypeStruct((*arrays[0].shape[:-1], size), arrays[0].dtype) for size in sizes]
    return jax.ffi.ffi_call(_TARGET, results)(words, weights, *arrays, instructions=np.int32(instructions))


def _try(instructions: int, device: Any) -> None:
    ones, program = np.ones(3, np.float32), Program([3], [3], np.dtype(np.float32))
    program.store(1, [program.sum([(program.load(0)[0], 1, 2 * ones)])])
    program.end_pass()
    with jax.ensure_compile_time_eval(), jax.set_mesh(None):
        words, weights, data = jax.device_put((*program.finish(), ones), device)
        found = jax.device_get(call(words, weights, [data], (3,), instructions)[0])
    if found.tolist() != [2, 2, 0]:
        raise ValueError("it fails its own check")
