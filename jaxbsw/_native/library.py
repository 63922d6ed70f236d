"""Find the compiled kernel, and hand it to XLA."""

import ctypes
import functools
import importlib.machinery
import math
import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._plans.plan import RESULT, Plan, Sum, Term

INSTRUCTIONS = ("baseline", "avx2", "avx512")
_TARGET = "jaxbsw_transform"
# A thread takes about this many entries at a time, in at most this many parts of the batch.
_TASK, _MAX_PARTS = 2**16, 32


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
        # In a new thread, which has none of the traces, meshes and modes that the first caller may be in.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(_try, instructions, device).result()
    except (AttributeError, OSError, RuntimeError, ValueError) as error:
        return Library(None, f"it does not load ({error}); install jaxbsw again")
    return Library(instructions)


def call(plan: Plan, operands: list[Any], groups: int, tiles: int, instructions: int) -> list[jax.Array]:
    """One pass as a custom call, on real signals whose last axis has the positions.

    Each part of the batch has gradients of its own, so their sum does not depend on which thread took which. They
    are added one by one, which XLA does several times faster than a reduction.
    """
    signal = next(operand for variable, operand in zip(plan.inputs, operands, strict=True) if plan.is_signal(variable))
    outer, batch = signal.shape[:groups], signal.shape[groups:-1]
    entries = math.prod(batch) * max(plan.size(step.target) for step in plan.sums)
    most = _MAX_PARTS if all(map(plan.is_signal, plan.outputs)) else min(os.cpu_count() or 1, _MAX_PARTS)
    parts = min(max(entries // (tiles * _TASK), 1), most)

    def result(output: int) -> jax.ShapeDtypeStruct:
        leading = (*outer, *batch) if plan.is_signal(output) else (parts, *outer)
        return jax.ShapeDtypeStruct((*leading, *plan.shapes[output]), signal.dtype)

    counts = np.array([math.prod(outer), math.prod(batch), parts, tiles], np.int64)
    function = jax.ffi.ffi_call(_TARGET, [result(output) for output in plan.outputs])
    found = function(*operands, words=encode(plan), counts=counts, instructions=np.int32(instructions))
    return [
        part if plan.is_signal(output) else functools.reduce(jnp.add, part)
        for output, part in zip(plan.outputs, found, strict=True)
    ]


def encode(plan: Plan) -> np.ndarray:
    """The words that program.h reads. Its variables are numbered afresh: the inputs, and then the targets."""
    variables = [*plan.inputs, *(step.target for step in plan.sums)]
    numbers = {variable: i for i, variable in enumerate(variables)}
    words = [len(plan.sums)]
    for variable in variables:
        taps = 0 if plan.is_signal(variable) else plan.shapes[variable][0]
        words += [taps, plan.size(variable)]
    words += [numbers[output] for output in plan.outputs]
    for step in plan.sums:
        words.append(len(step.terms))
        for term in step.terms:
            words += term.renamed(numbers)
    return np.array(words, np.int32)


def _try(instructions: int, device: Any) -> None:
    """Twice the next entry, on enough of them for whole vectors."""
    size = 99
    plan = Plan(((1, size), (size,), (size,)), (0, 1), (Sum(2, (Term(0, RESULT, 1, start=1),)),), (2,))
    operands = [np.full((1, size), 2, np.float32), np.arange(size, dtype=np.float32)]
    found = jax.device_get(call(plan, jax.device_put(operands, device), 0, 1, instructions)[0])
    if found.tolist() != [*range(2, 2 * size, 2), 0]:
        raise ValueError("it fails its own check")
