"""The JAX primitive that runs a plan. Its derivatives bind it again, with other plans.

Its signals have their positions along `axis`. The first `groups` axes of all operands and results, weights included,
are those of a `vmap` over wavelets.

If there are fewer operands than inputs, the weights are *packed*: they are the last inputs, and lie end to end in the
last operand. Only the kernel reads them so, and every rule unpacks them first.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from ..backend.namespaces import with_standard_promotion
from ..backend.platforms import register_lowerings
from ..backend.shards import WHOLE_SERIES, varying
from .derivatives import seed, tangent, transpose, twin
from .merging import merged
from .native import fits_kernel, on_kernel, one_pass, tiles_of_one_pass
from .plan import Plan, first_signal
from .pure import evaluate

# For fewer series, multiplying the weights would cost more than it spares.
_MERGING_ROWS = 32

banded_sums = Primitive("banded_sums")
banded_sums.multiple_results = True


def bind(plan: Plan, operands: Sequence[jax.Array], axis: int, groups: int = 0) -> list[jax.Array]:
    """`evaluate` for JAX arrays. They have one real dtype, and the signals one batch."""
    return banded_sums.bind(*_alike(plan, operands, groups), plan=plan, axis=axis, groups=groups)


def _alike(plan: Plan, operands: Sequence[jax.Array], groups: int) -> list[jax.Array]:
    """With one explicit sharding for all signals and for the groups, varying over the same devices of a `shard_map`.

    The primitive then needs no rules for either, and JAX sums the gradients that must be summed.
    """
    shardings = [jax.typeof(operand).sharding for operand in operands]
    mesh = next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)
    if mesh is None:
        return varying(list(operands))

    def common(specs: list[tuple[Any, ...]]) -> tuple[Any, ...]:
        return tuple(next(filter(None, names), None) for names in zip(*specs, strict=True))

    specs = [tuple(sharding.spec) for sharding in shardings]
    are_signals = [plan.is_signal(variable) for variable in plan.inputs[: len(operands)]]
    of_groups = common([spec[:groups] for spec in specs])
    of_batch = common([spec[groups:] for spec, is_signal in zip(specs, are_signals, strict=True) if is_signal])
    found = []
    for operand, spec, is_signal in zip(operands, specs, are_signals, strict=True):
        wanted = of_groups + (of_batch if is_signal else spec[groups:])
        found.append(operand if spec == wanted else jax.reshard(operand, jax.NamedSharding(mesh, jax.P(*wanted))))
    return varying(found)


def _is_packed(plan: Plan, operands: Sequence[Any]) -> bool:
    return len(operands) < len(plan.inputs)


def unpacked(plan: Plan, operands: Sequence[Any]) -> list[Any]:
    """An operand for each input. Axes that a `vmap` has put before packed weights stay."""
    if not _is_packed(plan, operands):
        return list(operands)
    *signals, weights = operands
    shapes = [plan.shapes[variable] for variable in plan.inputs[len(signals) :]]
    if type(weights) is ad.Zero:
        return signals + [weights] * len(shapes)
    bounds = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
    parts = (weights[..., start:stop] for start, stop in bounds)
    return signals + [part.reshape(*weights.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]


@with_standard_promotion
def in_pure_jax(*operands: jax.Array, plan: Plan, axis: int, groups: int, accelerator: bool = False) -> list[Any]:
    if groups:
        each = functools.partial(in_pure_jax, plan=plan, axis=axis - 1, groups=groups - 1, accelerator=accelerator)
        return jax.vmap(each)(*operands)
    arrays: Sequence[Any] = [jnp.asarray(operand) for operand in unpacked(plan, operands)]
    signal = first_signal(plan, arrays)
    rows = signal.size // signal.shape[axis]
    if accelerator and (jax.export.is_symbolic_dim(rows) or rows >= _MERGING_ROWS):
        plan, arrays = merged(plan, arrays)
    return evaluate(plan, arrays, axis, accelerator)


def _natively(*operands: jax.Array, plan: Plan, axis: int, groups: int) -> list[Any]:
    if not fits_kernel(plan):
        return in_pure_jax(*operands, plan=plan, axis=axis, groups=groups)
    if _is_packed(plan, operands) and (tiles := tiles_of_one_pass(plan, operands[0])):
        return one_pass(plan, list(operands), axis, groups, tiles)
    return on_kernel(plan, unpacked(plan, operands), axis, groups)


def _result_types(*operands: Any, plan: Plan, axis: int, groups: int) -> list[Any]:
    signal = first_signal(plan, operands)
    if signal.sharding.spec[axis]:
        raise ValueError(WHOLE_SERIES)

    def type_of(output: int) -> Any:
        if plan.is_signal(output):
            shape = (*signal.shape[:axis], plan.size(output), *signal.shape[axis + 1 :])
            return signal.update(shape=shape, weak_type=False)
        whole = signal.sharding.update(spec=jax.P(*tuple(signal.sharding.spec)[:groups], None, None))
        return signal.update(shape=(*signal.shape[:groups], *plan.shapes[output]), weak_type=False, sharding=whole)

    return [type_of(output) for output in plan.outputs]


def _run(plan: Plan, values: dict[int, Any], **axes: int) -> dict[int, Any]:
    """The outputs of a derived plan. It has none if nothing moves."""
    found = bind(plan, [values[variable] for variable in plan.inputs], **axes) if plan.outputs else []
    return dict(zip(plan.outputs, found, strict=True))


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, plan: Plan, **axes: int) -> tuple[list[Any], list[Any]]:
    outputs = banded_sums.bind(*primals, plan=plan, **axes)
    primals, tangents = unpacked(plan, primals), unpacked(plan, tangents)
    moving = {v: change for v, change in zip(plan.inputs, tangents, strict=True) if type(change) is not ad.Zero}
    values = dict(zip(plan.inputs + plan.outputs, [*primals, *outputs], strict=True))
    values |= {twin(plan, variable): change for variable, change in moving.items()}
    found = _run(tangent(plan, moving), values, **axes)
    zeros = (ad.Zero(jax.typeof(output).to_tangent_aval()) for output in outputs)
    return outputs, [found.get(twin(plan, v), zero) for v, zero in zip(plan.outputs, zeros, strict=True)]


def _transpose(cotangents: Sequence[Any], *operands: Any, plan: Plan, **axes: int) -> list[Any]:
    values = dict(zip(plan.inputs, unpacked(plan, operands), strict=True))
    linear = [variable for variable, operand in values.items() if ad.is_undefined_primal(operand)]
    seeded = {v: part for v, part in zip(plan.outputs, cotangents, strict=True) if type(part) is not ad.Zero}
    values |= {seed(plan, output): part for output, part in seeded.items()}
    found = _run(transpose(plan, linear, seeded), values, **axes)
    return [found.get(twin(plan, variable)) for variable in plan.inputs[: len(operands)]]


def _batch(operands: Sequence[Any], mapped: Sequence[int | None], *, plan: Plan, axis: int, groups: int) -> Any:
    """A mapped axis joins the batch, or the groups if each entry has weights or a gradient of its own."""
    if _is_packed(plan, operands):
        *signals, weights = operands
        at = mapped[-1]
        operands = unpacked(plan, [*signals, weights if at is None else jnp.moveaxis(weights, at, 0)])
        mapped = [*mapped[:-1], *[None if at is None else 0] * (len(operands) - len(signals))]
    inputs = list(zip(plan.inputs, operands, mapped, strict=True))
    size = next(operand.shape[at] for _, operand, at in inputs if at is not None)
    own_weights = any(at is not None and not plan.is_signal(variable) for variable, _, at in inputs)
    grouped = own_weights or not all(map(plan.is_signal, plan.outputs))

    def placed(variable: int, operand: Any, at: int | None) -> Any:
        if not (grouped or plan.is_signal(variable)):
            return operand
        if at is None:
            operand, at = lax.broadcast(operand, (size,)), 0
        return jnp.moveaxis(operand, at, groups)

    return bind(plan, [placed(*each) for each in inputs], axis + 1, groups + grouped), [groups] * len(plan.outputs)


banded_sums.def_impl(in_pure_jax)
banded_sums.def_abstract_eval(_result_types)
ad.primitive_jvps[banded_sums] = _jvp
ad.primitive_transposes[banded_sums] = _transpose
batching.primitive_batchers[banded_sums] = _batch
register_lowerings(banded_sums, in_pure_jax, _natively)
