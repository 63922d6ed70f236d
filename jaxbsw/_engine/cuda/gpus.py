"""Whether the CUDA kernel is wanted, and whether these GPUs and this installation can have it."""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ..native.library import built_library, enabled, is_turned_off
from .nvrtc import Unavailable, check_architecture

TARGET = "jaxbsw_cuda"


class Gpu(NamedTuple):
    """The `architecture` is 90 for compute capability 9.0."""

    architecture: int
    multiprocessors: int


def why_unwanted() -> str:
    """Empty if the user has asked for the kernel."""
    if not _is_asked_for():
        return "JAXBSW_GPU_KERNEL is not on"
    return "JAXBSW_KERNEL turns it off" if is_turned_off() else "" if enabled.value else "it is disabled here"


def ready_gpu(context: Any = None) -> Gpu:
    """That of a lowering's module `context`, or else of this process. The handlers are registered by then."""
    gpu = _gpu_of(context)
    check_architecture(gpu.architecture)
    _register_handlers()
    return gpu


def describe_gpu() -> str:
    """What the transforms get on this machine's NVIDIA GPUs. It is empty if there is none."""
    try:
        jax.local_devices(backend="cuda")
    except RuntimeError:
        return ""
    try:
        if problem := why_unwanted():
            raise Unavailable(problem)
        return f"the experimental CUDA kernel (sm_{ready_gpu().architecture}) where it suits, and otherwise XLA"
    except Unavailable as error:
        return f"XLA, without the CUDA kernel: {error}"


@functools.cache
def _is_asked_for() -> bool:
    """It is read once, since JAX would not compile again if it changed."""
    setting = os.environ.get("JAXBSW_GPU_KERNEL", "").lower()
    if setting not in ("", "0", "off", "1", "on"):
        raise ValueError(f"JAXBSW_GPU_KERNEL is {setting!r}. Unset it, or set it to on or off.")
    return setting in ("1", "on")


def _gpu_of(context: Any) -> Gpu:
    """A lowering is not told its device, so all must be alike. JAX documents none of these attributes."""
    try:
        backend = context and context.backend
        devices = backend.devices() if backend else jax.devices("cuda")
        kinds = {Gpu(int(own.compute_capability.replace(".", "")), int(own.core_count)) for own in devices}
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise Unavailable(f"this JAX does not say which GPU it compiles for ({error})") from None
    if len(kinds) != 1:
        raise Unavailable("the GPUs differ; choose those of one kind with CUDA_VISIBLE_DEVICES")
    return kinds.pop()


@functools.cache
def _register_handlers() -> None:
    """A program from JAX's persistent cache is lowered too, so it finds them."""
    shared, problem = built_library(Path(__file__).with_name("_launcher"))
    if problem:
        raise Unavailable(f"its launcher is missing, since {problem}")
    stages = {stage: jax.ffi.pycapsule(shared[f"jaxbsw_{stage}"]) for stage in ("initialize", "execute")}
    try:
        jax.ffi.register_ffi_target(TARGET, stages, platform="CUDA")
    except (RuntimeError, ValueError) as error:
        raise Unavailable(f"XLA refuses its launcher ({error}); install jaxbsw again") from None
