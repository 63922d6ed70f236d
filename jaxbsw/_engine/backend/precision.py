"""Work on float32 tracers in float64, whatever ``jax_enable_x64`` says.

``with jax.enable_x64(True)`` is not enough: JAX transposes and batches a traced program later, outside that block, and
then mixes the two dtypes. So the work is one primitive, with only float32 outside it. Its parameter is a *program*,
which is run under x64 when it is lowered. Its rules bind it again, with the `vmap`, the tangent or the transpose of
that program. A platform without float64 runs the same program without widening.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from . import digits
from .namespaces import Array, cast, pytree, with_standard_promotion
from .platforms import WITH_FLOAT64, as_accelerator, cpu_cores, lower_with_x64, takes_custom_calls
from .routines import replaced
from .shards import varying

T = TypeVar("T")
Type = tuple[tuple[int, ...], np.dtype]

# A CPU works on as much of a batch as has so many entries for each core, which keeps the work in the cache. Those of
# the results stand for that work, and those of the operands four times over.
_ENTRIES_AT_ONCE = 2**18

_in_float64 = Primitive("jaxbsw_in_float64")
_in_float64.multiple_results = True


@pytree
class _Precise:
    """A float64 array on its way through float32, as digits. `in_float64` takes it for the array itself."""

    parts: Array


def precise(tree: T, dtype: np.dtype) -> T:
    """For a compiled function that works in `dtype`. If that would round a leaf, it goes as digits."""

    def kept(leaf: Any) -> Any:
        return _Precise(digits.for_float32(leaf)) if leaf.dtype == np.float64 != dtype else leaf

    return jax.tree.map(kept, tree)


def _joined(tree: T) -> T:
    def is_precise(node: Any) -> bool:
        return isinstance(node, _Precise)

    return jax.tree.map(lambda node: digits.join(node.parts) if is_precise(node) else node, tree, is_leaf=is_precise)


def in_float64(function: Callable[..., T], args: tuple[Any, ...], dtype: np.dtype) -> T:
    """``function(*args)``. If `dtype` is float32, the float arguments are widened and the results rounded to it.

    All results must be floats, and `function` must close over no tracer.
    """
    if dtype == np.float64:
        return function(*cast(args, dtype))
    leaves, structure = jax.tree.flatten(args)
    operands = varying(cast([jnp.asarray(leaf) for leaf in leaves], np.float32))

    def flat(dtype: Any, *operands: jax.Array) -> Any:
        return cast(function(*_joined(jax.tree.unflatten(structure, cast(operands, dtype)))), np.float32)

    with jax.enable_x64(True):
        # As one jitted call, the program shares its batched and differentiated forms between bindings.
        widened = jax.jit(with_standard_promotion(functools.partial(flat, np.float64)))
        traced, shapes = jax.make_jaxpr(widened, return_shape=True)(*operands)

    def run(wide: bool, *operands: jax.Array) -> list[Any]:
        if wide:
            return jaxpr_as_fun(traced)(*operands)
        narrow = (lax.convert_element_type(part, jax.dtypes.canonicalize_dtype(part.dtype)) for part in operands)
        return jax.tree.leaves(flat(np.float32, *narrow))  # whose integers were int64, if the caller has x64 on

    types = [(shape.shape, shape.dtype) for shape in jax.tree.leaves(shapes)]
    return jax.tree.unflatten(jax.tree.structure(shapes), _bind(run, types, operands))


@dataclasses.dataclass(frozen=True, repr=False)
class _Program:
    """``run(wide, *operands)`` gives a list of results of these `types`. `in_turn` gives the same, for a single CPU."""

    run: Callable[..., Sequence[Any]]
    types: tuple[Type, ...]
    in_turn: Callable[..., Sequence[Any]] | None = None


def _bind(run: Callable[..., Sequence[Any]], types: Sequence[Type], operands: Sequence[Any]) -> list[Any]:
    return _in_float64.bind(*operands, program=_Program(run, tuple(types)))


@with_standard_promotion
def _run(*operands: Any, program: _Program, wide: bool = True, in_turn: bool = False) -> list[Any]:
    with jax.enable_x64(wide):
        run = program.in_turn if in_turn and program.in_turn else program.run
        return varying(list(run(wide, *operands)), operands)


def _lowered(context: Any, *operands: Any, program: _Program, platform: str | None) -> Any:
    wide = platform in WITH_FLOAT64
    in_turn = platform == "cpu" and not as_accelerator.value and takes_custom_calls(context.module_context)
    return lower_with_x64(wide, functools.partial(_run, program=program, wide=wide, in_turn=in_turn), context, operands)


def _result_types(*operands: Any, program: _Program) -> list[Any]:
    first = operands[0]
    whole = first.sharding.update(spec=jax.P())
    return [first.update(shape=shape, dtype=dtype, weak_type=False, sharding=whole) for shape, dtype in program.types]


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], *, program: _Program) -> tuple[list[Any], list[Any]]:
    """The tangents are a call of their own, so that reverse mode can take the two apart."""
    moving, count = [i for i, change in enumerate(tangents) if type(change) is not ad.Zero], len(primals)

    def tangent(wide: bool, *operands: Any) -> list[Any]:
        def of_moving(*values: Any) -> list[Any]:
            return list(program.run(wide, *replaced(operands[:count], moving, values)))

        return jax.jvp(of_moving, [operands[i] for i in moving], list(operands[count:]))[1]

    changes = _bind(tangent, program.types, [*primals, *(tangents[i] for i in moving)])
    return _in_float64.bind(*primals, program=program), changes


def _transpose(cotangents: Sequence[Any], *operands: Any, program: _Program) -> list[Any]:
    linear = [i for i, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    known = [i for i in range(len(operands)) if i not in linear]
    seeded = [i for i, part in enumerate(cotangents) if type(part) is not ad.Zero]
    types, blanks = [(operands[i].aval.shape, operands[i].aval.dtype) for i in linear], [None] * len(operands)
    if not seeded:
        return blanks

    def transposed(wide: bool, *arrays: Any) -> Sequence[Any]:
        def of_linear(*values: Any) -> list[Any]:
            results = program.run(wide, *replaced(blanks, known + linear, [*arrays[: len(known)], *values]))
            return [results[i] for i in seeded]

        examples = varying([jnp.zeros(*own) for own in types], arrays)
        return jax.linear_transpose(of_linear, *examples)(list(arrays[len(known) :]))

    found = _bind(transposed, types, [*(operands[i] for i in known), *(cotangents[i] for i in seeded)])
    return replaced(blanks, linear, found)


def _batch(operands: Sequence[Any], mapped: Sequence[int | None], *, program: _Program) -> Any:
    size = next(operand.shape[at] for operand, at in zip(operands, mapped, strict=True) if at is not None)

    def batched(wide: bool, *operands: Any) -> Sequence[Any]:
        return jax.vmap(functools.partial(program.run, wide), tuple(mapped))(*operands)

    def in_turn(wide: bool, *operands: Any) -> Sequence[Any]:
        read = sum(operand.size for operand, at in zip(operands, mapped, strict=True) if at is not None)
        entries = 4 * read + sum(math.prod(shape) for shape, _ in types)
        chunks = -(-entries // (_ENTRIES_AT_ONCE * cpu_cores()))
        if chunks <= 2 or size == 1:
            return batched(wide, *operands)
        return _in_chunks(functools.partial(batched, wide), operands, mapped, types, -(-size // chunks))

    types = tuple(((size, *shape), dtype) for shape, dtype in program.types)
    return _in_float64.bind(*operands, program=_Program(batched, types, in_turn)), [0] * len(types)


def _in_chunks(
    batched: Callable[..., Any], operands: Sequence[Any], mapped: Sequence[int | None], types: Sequence[Type], step: int
) -> list[Any]:
    """The last chunk overlaps the one before it, so that all have one shape."""

    def one_more(i: jax.Array, results: list[Any]) -> list[Any]:
        pairs = zip(operands, mapped, strict=True)
        own = [part if at is None else lax.dynamic_slice_in_dim(part, i * step, step, at) for part, at in pairs]
        found = zip(results, batched(*own), strict=True)
        return [lax.dynamic_update_slice_in_dim(whole, part, i * step, 0) for whole, part in found]

    size = types[0][0][0]
    return lax.fori_loop(0, -(-size // step), one_more, varying([jnp.zeros(*own) for own in types], operands))


_in_float64.def_impl(_run)
_in_float64.def_abstract_eval(_result_types)
ad.primitive_jvps[_in_float64] = _jvp
ad.primitive_transposes[_in_float64] = _transpose
batching.primitive_batchers[_in_float64] = _batch
for _platform in (None, *WITH_FLOAT64):
    mlir.register_lowering(_in_float64, functools.partial(_lowered, platform=_platform), platform=_platform)
