"""Array functions of which the kernel has a copy.

XLA spends 15 ms or more on compiling each distinct loop for a CPU, and NumPy a few microseconds on starting each. A
routine spares both: it is one call of the kernel, or else its definition. In JAX it is a primitive, so its definition
is traced only for a program that needs it, and only for that program's platform.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from ..native.library import for_numpy, for_xla, from_numpy, from_xla, serves_numpy
from .namespaces import Array, namespace, with_standard_promotion
from .platforms import register_lowerings
from .shards import varying

_REAL = (np.dtype(np.float32), np.dtype(np.float64))


class Call(NamedTuple):
    """The last two axes of each result, and the routine's own settings. `accelerator` asks for that lowering."""

    shapes: tuple[tuple[int, int], ...]
    words: Any = ()
    accelerator: bool = False


class Routine:
    """``define(call, *operands)`` gives a list of results, on NumPy or JAX. Derivatives are those of that definition.

    Operands and results are matrices, behind batch axes that broadcast. Unless the definition is `batched`, it is
    mapped over those. If it is `multilinear`, in each operand that has a derivative, its tangents are calls of the
    routine too.
    """

    def __init__(
        self, name: str, define: Callable[..., Sequence[Array]], batched: bool = True, multilinear: bool = False
    ) -> None:
        self.name, self._define, self._batched = name, define, batched
        self.primitive = Primitive(f"jaxbsw_{name}")
        self.primitive.multiple_results = True
        self.primitive.def_impl(self._pure)
        self.primitive.def_abstract_eval(_types)
        ad.primitive_jvps[self.primitive] = self._product_rule if multilinear else self._jvp
        ad.primitive_transposes[self.primitive] = self._transpose
        batching.primitive_batchers[self.primitive] = self._batch
        register_lowerings(self.primitive, self._pure, self._native)

    def __call__(self, call: Call, *operands: Array) -> list[Any]:
        xp, rank = namespace(*operands), max(operand.ndim for operand in operands)
        dtype = xp.result_type(*operands)
        arrays = [_with_rank(xp.asarray(operand, dtype), rank) for operand in operands]
        usual = dtype in _REAL and all(part.size != 0 for part in arrays) and all(map(all, call.shapes))
        if xp is np:
            if usual and serves_numpy():
                return from_numpy(for_numpy(), self.name, arrays, _shapes(call, arrays), call.words)
            return list(self._define(call, *arrays))
        if usual and not any(any(jax.typeof(part).sharding.spec) for part in arrays):
            return self.primitive.bind(*varying(arrays), call=call)
        return self._pure(*arrays, call=call)

    @with_standard_promotion
    def _pure(self, *operands: Array, call: Call, accelerator: bool = False) -> list[Any]:
        arrays, shapes = [jnp.asarray(operand) for operand in operands], _shapes(call, operands)
        define = functools.partial(self._define, call._replace(accelerator=accelerator))
        found = define(*arrays) if self._batched else _mapped(define, *arrays)
        return varying([jnp.broadcast_to(part, shape) for part, shape in zip(found, shapes, strict=True)], arrays)

    def _native(self, *operands: jax.Array, call: Call) -> list[Any]:
        return from_xla(for_xla(), self.name, operands, _shapes(call, operands), call.words)

    def _jvp(self, primals: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> Any:
        moving = [i for i, change in enumerate(tangents) if type(change) is not ad.Zero]

        def of_moving(*values: Array) -> list[Any]:
            given = dict(zip(moving, values, strict=True))
            return self._pure(*(given.get(i, primal) for i, primal in enumerate(primals)), call=call)

        return jax.jvp(of_moving, [primals[i] for i in moving], [tangents[i] for i in moving])

    def _product_rule(self, primals: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> Any:
        moving = [(i, change) for i, change in enumerate(tangents) if type(change) is not ad.Zero]
        parts = [self(call, *primals[:i], change, *primals[i + 1 :])[0] for i, change in moving]
        return self(call, *primals), [sum(parts[1:], start=parts[0])]

    def _transpose(self, cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
        linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
        seeds = list(map(ad.instantiate_zeros, cotangents))

        def of_linear(*values: Array) -> list[Any]:
            return self._pure(*replaced(operands, linear, values), call=call)

        examples = [ad.instantiate_zeros(ad.Zero(operands[i].aval)) for i in linear]
        return replaced([None] * len(operands), linear, jax.linear_transpose(of_linear, *examples)(seeds))

    def _batch(self, operands: Sequence[Any], mapped: Sequence[int | None], *, call: Call) -> Any:
        pairs = zip(operands, mapped, strict=True)
        arrays = [lax.expand_dims(part, [0]) if at is None else jnp.moveaxis(part, at, 0) for part, at in pairs]
        return self(call, *arrays), [0] * len(call.shapes)


def replaced(operands: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    """`operands`, with `values` in these `places`."""
    given = dict(zip(places, values, strict=True))
    return [given.get(i, operand) for i, operand in enumerate(operands)]


def cotangent_for(operand: Any, found: Array) -> Array | None:
    """For a rule of transposition: `found`, summed over the axes along which `operand` was broadcast."""
    if not ad.is_undefined_primal(operand):
        return None
    broadcast = tuple(axis for axis, size in enumerate(operand.aval.shape) if size != found.shape[axis])
    return found.sum(broadcast, keepdims=True) if broadcast else found


def _with_rank(array: Any, rank: int) -> Any:
    return array if array.ndim == rank else array.reshape((1,) * (rank - array.ndim) + array.shape)


def _shapes(call: Call, operands: Sequence[Any]) -> list[tuple[int, ...]]:
    batches = {operand.shape[:-2] for operand in operands}
    batch = batches.pop() if len(batches) == 1 else lax.broadcast_shapes(*batches)
    return [(*batch, *shape) for shape in call.shapes]


def _types(*operands: Any, call: Call) -> list[Any]:
    return [operands[0].update(shape=shape, weak_type=False) for shape in _shapes(call, operands)]


def _mapped(function: Callable[..., Any], *operands: jax.Array) -> Any:
    if operands[0].ndim == 2:
        return function(*operands)
    (size,) = lax.broadcast_shapes(*(operand.shape[:1] for operand in operands))
    axes = [0 if operand.shape[0] == size else None for operand in operands]
    arrays = [operand[0] if axis is None else operand for operand, axis in zip(operands, axes, strict=True)]
    return jax.vmap(functools.partial(_mapped, function), axes)(*arrays)
