"""Which lowering a program gets: the kernel, the pure JAX that suits a CPU, or that which suits an accelerator."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import mlir

from ..native.library import serves_xla
from .namespaces import settings
from .shards import at_once

# Gives a CPU the lowerings of an accelerator, so that their numbers can be tested there.
as_accelerator = jax.make_user_context(False)
# The platforms that have float64. A TPU has none.
WITH_FLOAT64 = ("cpu", "gpu")


def by_platform(*operands: Any, cpu: Callable[..., Any], accelerator: Callable[..., Any]) -> Any:
    """One of two functions, which is chosen when the program is lowered."""
    if as_accelerator.value:
        return accelerator(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)


def has_float64(array: jax.Array) -> bool:
    """Whether the devices of a concrete array do."""
    return all(device.platform in WITH_FLOAT64 for device in array.devices())


def runs_on_cpu(array: Any) -> bool:
    """Whether a compiled call on this concrete array does: on its devices if it is committed, else on the default."""
    if getattr(array, "committed", False):
        return all(device.platform == "cpu" for device in array.devices())
    chosen = settings.jax_default_device or jax.default_backend()  # a device, or the name of a platform
    return getattr(chosen, "platform", chosen) == "cpu"


def cpu_cores() -> int:
    """Those that this process may run on, which in a container or a batch job are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def computing_in_float64(cpu: Any) -> Iterator[None]:
    """For compiled work that stands in for NumPy. It is done at once, outside the caller's trace, mesh and guard."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ValueError):  # within a transformation, JAX refuses
            stack.enter_context(jax.set_mesh(None))
        with at_once(), jax.default_device(cpu), jax.enable_x64(True), jax.transfer_guard("allow"):
            yield


def register_lowerings(primitive: Primitive, pure: Callable[..., Any], native: Callable[..., Any]) -> None:
    """Both functions take the operands and the parameters. `pure` also takes `accelerator`."""

    def on_cpu(context: Any, *operands: Any, **parameters: Any) -> Any:
        function: Any = functools.partial(pure, accelerator=as_accelerator.value)
        if not as_accelerator.value and takes_custom_calls(context.module_context) and serves_xla():
            function = native
        return lowered(function, context, *operands, **parameters)

    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    mlir.register_lowering(primitive, functools.partial(lowered, functools.partial(pure, accelerator=True)))


def lowered(function: Callable[..., Any], context: Any, *operands: Any, **parameters: Any) -> Any:
    """`function` is traced only now, when a ``with jax.enable_x64(True)`` around its call may have ended."""
    x64 = settings.jax_enable_x64 or any(operand.dtype == np.float64 for operand in context.avals_in)
    return lower_with_x64(x64, functools.partial(function, **parameters), context, operands)


def lower_with_x64(x64: bool, function: Callable[..., Any], context: Any, operands: Sequence[Any]) -> Any:
    """Lower `function` under this setting of ``jax_enable_x64``, whatever that of the program around it."""
    changes = x64 != settings.jax_enable_x64
    with jax.enable_x64(x64):
        return mlir.lower_fun(function)(_with_default_integers(context) if changes else context, *operands)


def _with_default_integers(context: Any) -> Any:
    """The context for a part of a program whose default integer differs from that of the rest.

    An exported program passes the index of its platform and its symbolic sizes to each of its functions, as default
    integers. So they are converted, and the part shares no lowered function with the rest. JAX does not document the
    attributes that hold them. If those are not as expected the context stays, and only such an export fails.
    """
    try:
        if not context.dim_var_values:
            return context
        integer = ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jax.dtypes.canonicalize_dtype(int)))
        converted = [stablehlo.convert(integer, value) for value in context.dim_var_values]
        module = context.module_context.replace(lowering_cache={}, cached_primitive_lowerings={})
        return context.replace(module_context=module, dim_var_values=converted)
    except (AttributeError, TypeError):
        return context


def takes_custom_calls(context: Any) -> bool:
    """Whether the program runs here, and each device works on arrays of its own.

    `jax.export` refuses a custom call, and XLA would gather a sharded batch for one. JAX documents neither of the two
    attributes that tell, so if they are not as expected, the answer is no.
    """
    try:
        if context.lowering_parameters.for_export:
            return False
        axes = context.axis_context
        if isinstance(axes, mlir.ShardingContext):
            return axes.num_devices == 1
        return all(size == 1 or name in axes.manual_axes for name, size in axes.mesh.shape.items())
    except AttributeError:
        return False
