"""Give a plan to the kernel when it is lowered for a CPU, unless a custom call would do harm there."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import mlir

from .._plans.plan import Plan
from .._plans.primitive import banded_sums, in_pure_jax
from .library import call, library
from .passes import passes

# JAX traces and compiles again when this changes.
enabled = jax.make_user_context(True)
# Programs count in 32 bits.
_MAX_SIZE = 2**30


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


def _on_kernel(*operands: jax.Array, plan: Plan, axis: int, groups: int, instructions: int) -> list[jax.Array]:
    values = {
        variable: jnp.moveaxis(operand, axis, -1) if plan.is_signal(variable) else operand
        for variable, operand in zip(plan.inputs, operands, strict=True)
    }
    signal = next(values[variable] for variable in plan.inputs if plan.is_signal(variable))
    for part, tiles in passes(plan, math.prod(signal.shape[:-1]), signal.dtype.itemsize):
        found = call(part, [values[variable] for variable in part.inputs], groups, tiles, instructions)
        values.update(zip(part.outputs, found, strict=True))
    return [jnp.moveaxis(values[out], -1, axis) if plan.is_signal(out) else values[out] for out in plan.outputs]


def _lower(context: Any, *operands: Any, plan: Plan, **axes: int) -> Any:
    function: Any = in_pure_jax
    wanted = enabled.value and takes_custom_calls(context.module_context) and max(map(max, plan.shapes)) < _MAX_SIZE
    if wanted and (instructions := library().instructions) is not None:
        function = functools.partial(_on_kernel, instructions=instructions)
    return mlir.lower_fun(function)(context, *operands, plan=plan, **axes)


mlir.register_lowering(banded_sums, _lower, platform="cpu")
