"""The CUDA lowering on a CPU: the source and the launcher that ship, behind a mock of the driver."""

import contextlib
import ctypes
import functools
import hashlib
import os
import shlex
import subprocess
from pathlib import Path
from unittest import mock

import jax
from jax.interpreters import mlir

from jaxbsw._engine.backend.platforms import register_lowerings
from jaxbsw._engine.cuda import gpus, lowering, nvrtc
from jaxbsw._engine.plans import primitive

HERE = Path(__file__).parent
# `.ci/run --sanitize` adds its flags.
COMPILER = ["g++", "-std=c++17", "-shared", "-fPIC", "-w", *shlex.split(os.environ.get("CXXFLAGS", ""))]
# A GPU faults on a wide access that is not aligned, and a CPU does not.
STRICT = ["-fsanitize=alignment,bounds", "-fsanitize-undefined-trap-on-error"]


@functools.cache
def driver(folder):
    path = folder / "driver.so"
    if not path.exists():
        includes = ["-isystem", jax.ffi.include_dir(), "-I", Path(gpus.__file__).parent, "-fvisibility=hidden"]
        macros = [f'-DJAXBSW_DRIVER="{path}"', "-DJAXBSW_FINGERPRINT=0"]
        subprocess.run([*COMPILER, *includes, *macros, HERE / "driver.cc", "-o", path, "-ldl"], check=True)
    library = ctypes.CDLL(str(path))
    jax.ffi.register_ffi_target(gpus.TARGET, jax.ffi.pycapsule(library.on_mock), platform="cpu")
    return library


def for_host(folder, source, architecture=None):
    path = folder / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    if not path.exists():
        path.with_suffix(".cu").write_text(source)
        kernel = f'-DKERNEL="{path.with_suffix(".cu")}"'
        subprocess.run([*COMPILER, *STRICT, kernel, "-xc++", HERE / "on_host.h", "-o", path], check=True)
    return nvrtc.Compiled(bytes(path), "")


@contextlib.contextmanager
def emulated(folder):
    """Within it, a CPU gets the lowering of a small GPU whose kernel is on. All that is compiled goes to `folder`."""
    driver(folder)
    with contextlib.ExitStack() as stack:
        for name, value in {"ready_gpu": lambda context: gpus.Gpu(90, 3), "_is_asked_for": lambda: True}.items():
            stack.enter_context(mock.patch.object(gpus, name, value))
        stack.enter_context(mock.patch.object(nvrtc, "compiled", functools.partial(for_host, folder)))
        stack.enter_context(jax.default_device(jax.devices("cpu")[0]))
        stack.callback(jax.clear_caches)
        stack.callback(register_lowerings, primitive.banded_sums, primitive.in_pure_jax, primitive._natively)
        mlir.register_lowering(primitive.banded_sums, lowering.on_cuda, platform="cpu")
        jax.clear_caches()
        yield
