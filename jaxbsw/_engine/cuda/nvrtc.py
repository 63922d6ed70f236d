"""Compile CUDA C++ with NVRTC, which comes with JAX for CUDA. It needs no GPU."""

import contextlib
import ctypes
import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple


class Unavailable(Exception):
    """Why the CUDA kernel cannot be used."""


class Compiled(NamedTuple):
    """The machine code, and what the assembler says of its registers."""

    image: bytes
    log: str


@functools.lru_cache(256)
def compiled(source: str, architecture: int) -> Compiled:
    """For an `architecture` such as 90, which is compute capability 9.0."""
    check_architecture(architecture)
    program = ctypes.c_void_p()
    _call("nvrtcCreateProgram", ctypes.byref(program), source.encode(), b"sums.cu", 0, None, None)
    try:
        options = [b"--std=c++17", f"--gpu-architecture=sm_{architecture}".encode(), b"--ptxas-options=-v"]
        failed = library().nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
        log = _fetched(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if failed:
            raise Unavailable(f"NVRTC failed with error {failed}: {log[:500]}")
        return Compiled(_fetched(program, "CUBIN"), log)
    finally:
        library().nvrtcDestroyProgram(ctypes.byref(program))


def check_architecture(architecture: int) -> None:
    count = ctypes.c_int()
    _call("nvrtcGetNumSupportedArchs", ctypes.byref(count))
    supported = (ctypes.c_int * count.value)()
    _call("nvrtcGetSupportedArchs", supported)
    if architecture not in supported:
        raise Unavailable(f"this NVRTC cannot compile for sm_{architecture}; install JAX for another version of CUDA")


@functools.cache
def library() -> Any:
    """That of the major version of JAX's plugin, whose code the driver is known to take: from pip, or the system's."""
    version = next((own for own in (13, 12) if importlib.util.find_spec(f"jax_cuda{own}_plugin")), None)
    if version is None:
        raise Unavailable("JAX's plugin for CUDA 12 or 13 is not installed")
    name, wheels = f"libnvrtc.so.{version}", importlib.util.find_spec("nvidia")
    folders = (wheels and wheels.submodule_search_locations) or []
    for path in (path for folder in folders for path in Path(folder).glob(f"*/lib/{name}")):
        with contextlib.suppress(OSError):
            for builtins in path.parent.glob("libnvrtc-builtins.so.*"):  # which NVRTC will look for by name
                ctypes.CDLL(str(builtins))
            return ctypes.CDLL(str(path))
    try:
        return ctypes.CDLL(name)
    except OSError:
        raise Unavailable(f'{name} is missing; it comes with pip install "jax[cuda{version}]"') from None


def _call(name: str, *arguments: Any) -> None:
    if error := getattr(library(), name)(*arguments):
        raise Unavailable(f"{name} failed with error {error}")


def _fetched(program: ctypes.c_void_p, what: str) -> bytes:
    size = ctypes.c_size_t()
    _call(f"nvrtcGet{what}Size", program, ctypes.byref(size))
    found = ctypes.create_string_buffer(size.value)
    _call(f"nvrtcGet{what}", program, found)
    return found.raw
