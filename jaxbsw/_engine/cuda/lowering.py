"""The lowering of the plans' primitive for CUDA. Whatever does not suit the kernel keeps that of any accelerator."""

import functools
import hashlib
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import mlir

from ..backend.platforms import lowered, takes_custom_calls
from ..plans.native import fits_kernel
from ..plans.plan import RESULT, Plan, first_signal
from ..plans.primitive import banded_sums, in_pure_jax, unpacked
from . import gpus, nvrtc
from .parts import Part, parts_of
from .source import BLOCKS_AT_ONCE, source_of

# With fewer series, a thread gains too little from holding its weights.
_FEWEST_SERIES = 32
# On a circle, some terms tie a whole signal to a few entries at its seam. On a line, their lengths differ less.
_UNEVEN, _SHORT = 4, 16


class _Kernel(NamedTuple):
    """A part, compiled for a GPU that runs so many `blocks` at once."""

    part: Part
    image: bytes
    blocks: int


def on_cuda(context: Any, *operands: Any, plan: Plan, axis: int, groups: int) -> Any:
    function: Any = functools.partial(in_pure_jax, plan=plan, axis=axis, groups=groups, accelerator=True)
    signal = first_signal(plan, context.avals_in)
    if not gpus.why_unwanted() and takes_custom_calls(context.module_context) and _suits(plan, signal, axis, groups):
        try:
            kernels = _compiled(plan, signal.dtype.itemsize, gpus.ready_gpu(context.module_context))
            function = functools.partial(_run, plan=plan, kernels=kernels)
        except nvrtc.Unavailable as error:
            _warn_once(str(error))
    return lowered(function, context, *operands)


def _suits(plan: Plan, signal: Any, axis: int, groups: int) -> bool:
    if groups or axis != signal.ndim - 1 or math.prod(signal.shape[:-1]) < _FEWEST_SERIES:
        return False
    if signal.dtype not in (np.float32, np.float64) or not fits_kernel(plan) or _wraps(plan):
        return False
    return parts_of(plan, signal.dtype.itemsize) is not None


def _wraps(plan: Plan) -> bool:
    for target, terms in plan.sums:
        for term in terms:
            sizes = [plan.size(target if side == RESULT else side) for side in (term.rows, term.columns)]
            if max(sizes) > max(_UNEVEN * min(sizes), _SHORT):
                return True
    return False


def _compiled(plan: Plan, itemsize: int, gpu: gpus.Gpu) -> list[_Kernel]:
    parts = parts_of(plan, itemsize) or ()
    images = (nvrtc.compiled(source_of(part, itemsize), gpu.architecture).image for part in parts)
    return [
        _Kernel(part, image, BLOCKS_AT_ONCE * gpu.multiprocessors) for part, image in zip(parts, images, strict=True)
    ]


_warned = False


def _warn_once(cause: str) -> None:
    global _warned
    if not _warned:
        _warned = True
        warnings.warn(f"JAXBSW_GPU_KERNEL is on, but XLA runs without it: {cause}.", RuntimeWarning, stacklevel=2)


def _run(*operands: jax.Array, plan: Plan, kernels: Sequence[_Kernel]) -> list[jax.Array]:
    known = dict(zip(plan.inputs, unpacked(plan, operands), strict=True))
    batch = first_signal(plan, operands).shape[:-1]
    for kernel in kernels:
        own = kernel.part.plan
        known.update(zip(own.outputs, _launch(kernel, [known[v] for v in own.inputs], batch), strict=True))
    return [known[output] for output in plan.outputs]


def _launch(kernel: _Kernel, operands: Sequence[jax.Array], batch: tuple[int, ...]) -> list[jax.Array]:
    """The batch is cut into so many chunks that all blocks run at once. Each has a partial sum of each gradient."""
    part, plan, series = kernel.part, kernel.part.plan, math.prod(batch)
    rows = -(-series // max(kernel.blocks // part.tiles, 1))
    chunks = -(-series // rows)
    shapes = [(*(batch if plan.is_signal(v) else [chunks]), *plan.shapes[v]) for v in plan.outputs]
    key = int.from_bytes(hashlib.sha256(kernel.image).digest()[:8], signed=True)
    words = np.array([key, part.tiles, chunks, part.threads, series, rows], np.int64)  # as launcher.cc names them
    call = jax.ffi.ffi_call(gpus.TARGET, [jax.ShapeDtypeStruct(shape, operands[0].dtype) for shape in shapes])
    found = call(*operands, image=kernel.image, words=words)
    return [array if plan.is_signal(v) else array.sum(0) for v, array in zip(plan.outputs, found, strict=True)]


mlir.register_lowering(banded_sums, on_cuda, platform="cuda")
