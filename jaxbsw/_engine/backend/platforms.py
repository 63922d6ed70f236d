"""Which lowering a program gets: the kernel, the pure JAX that suits a CPU, or that which suits an accelerator."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from ..native.library import serves_xla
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


def cpu_device() -> Any:
    """`None` if the user has left the CPU out of JAX's platforms."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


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
        return _lowered(function, context, *operands, **parameters)

    mlir.register_lowering(primitive, on_cpu, platform="cpu")
    mlir.register_lowering(primitive, functools.partial(_lowered, functools.partial(pure, accelerator=True)))


def _lowered(function: Callable[..., Any], context: Any, *operands: Any, **parameters: Any) -> Any:
    """`function` is traced only now, when a ``with jax.enable_x64(True)`` around its call may have ended."""
    double = any(operand.dtype == np.float64 for operand in context.avals_in)
    with jax.enable_x64(True) if double else contextlib.nullcontext():
        return mlir.lower_fun(function)(context, *operands, **parameters)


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
