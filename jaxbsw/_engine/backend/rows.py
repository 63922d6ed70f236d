"""Routines that only move and add the entries of rows."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from jaxtyping import Float, Inexact, Int, Shaped

from .arrays import deinterleave, flipped, skewed, window
from .namespaces import Array, Scalar, namespace
from .routines import Call, Routine, cotangent_for


def box_filter(values: Float[Array, "*batch size"], steps: Sequence[int]) -> Float[Array, "*batch size"]:
    """For each step in turn, add to every entry the two that lie so far to its sides."""
    return _box_filter(Call(((1, values.shape[-1]),), tuple(steps)), values[..., None, :])[0][..., 0, :]


def sheared(
    values: Shaped[Array, "*batch _taps _columns"],
    shape: tuple[int, int],
    start: int,
    stride: int = 1,
    flip: bool = False,
) -> Shaped[Array, "*batch _rows _size"]:
    """Entry (t, k) is entry ``start + t + stride * k`` of row t, or of the only row. Beyond its ends are zeros.

    With `flip`, the rows count from the last. For NumPy, the result is a view.
    """
    call = Call((shape,), (start, stride, int(flip)))
    return (_define_shear if isinstance(values, np.ndarray) else _shear)(call, values)[0]


def taken(values: Float[Array, " size"], places: Int[Array, "*shape"], last: Scalar) -> Float[Array, "*shape"]:
    """The values at these places, which are clipped to 0 and `last`."""
    xp = namespace(values, places, last)
    if xp is np:
        return np.take(values[: int(last) + 1], places, mode="clip")
    if not places.size or len(values) > 2 ** np.finfo(values.dtype).nmant:  # a routine takes floats only
        return xp.asarray(values)[xp.clip(places, 0, last)]
    rows = places.reshape(-1, places.shape[-1])
    operands = (xp.asarray(part, values.dtype) for part in (values.reshape(1, -1), rows, xp.reshape(last, (1, 1))))
    return _take(Call(((len(rows), rows.shape[1]),)), *operands)[0].reshape(places.shape)


def unstacked(
    stack: Inexact[Array, "*batch count rows size"], phases: Sequence[int], stretches: Sequence[tuple[int, int]]
) -> list[Inexact[Array, "*batch rows _size"]]:
    """The matrices of a stack, each with its `phases` interleaved, and cut to a first entry and a size.

    In the stack, the phases of a row lie end to end.
    """
    *batch, count, rows, size = stack.shape
    words = (word for own, (first, _) in zip(phases, stretches, strict=True) for word in (own, first))
    call = Call(tuple((rows, length) for _, length in stretches), (0, *words))
    return _restack(call, stack.reshape(*batch, count * rows, size))


def stacked(
    parts: Sequence[Inexact[Array, "*batch rows _size"]], size: int
) -> Inexact[Array, "*batch count rows size"]:
    """A stack of matrices that are cut or padded to one size."""
    count, rows = len(parts), parts[0].shape[-2]
    (stack,) = _restack(Call(((count * rows, size),), (count, *[1, 0] * count)), *parts)
    return stack.reshape(*stack.shape[:-2], count, rows, size)


def interleaved(rows: Array, phases: int) -> Array:
    """Rows that hold so many phases end to end, with one entry of each in turn."""
    runs = rows.reshape(*rows.shape[:-1], phases, rows.shape[-1] // phases)
    return runs.swapaxes(-1, -2).reshape(rows.shape)


def _define_box_filter(call: Call, values: Array) -> list[Array]:
    size = values.shape[-1]
    for step in call.words:
        values = values + window(values, -step, size) + window(values, step, size)
    return [values]


def _define_shear(call: Call, values: Array) -> list[Array]:
    ((rows, size),), (start, stride, flip) = call.shapes, call.words
    columns = stride * size + max(rows, 1) - 1
    padded = window(flipped(values) if flip else values, start, columns)
    whole = skewed(namespace(values).broadcast_to(padded, (*values.shape[:-2], rows, columns)), stride * size)
    return [whole if stride == 1 else deinterleave(whole)[0]]


def _define_take(call: Call, values: Array, places: Array, last: Array) -> list[Array]:
    return [values[0][jnp.clip(places, 0, last).astype(np.int32 if values.size < 2**31 else int)]]


def _define_restack(call: Call, *arrays: Array) -> list[Array]:
    """The first word is the place of the stack among the operands and the results."""
    cuts = list(zip(call.words[1::2], call.words[2::2], strict=True))
    if call.words[0] == 0:
        parts = zip(namespace(arrays).split(arrays[0], len(cuts), axis=-2), cuts, call.shapes, strict=True)
        return [window(interleaved(part, phases), first, size) for part, (phases, first), (_, size) in parts]
    xp, size = namespace(arrays), call.shapes[0][1]
    rows = [
        interleaved(window(part, -first, size), size // phases)
        for part, (phases, first) in zip(arrays, cuts, strict=True)
    ]
    return [xp.concatenate(xp.broadcast_arrays(*rows), axis=-2)]


def _restack_jvp(primals: Sequence[Any], tangents: Sequence[Any], *, call: Call) -> Any:
    return _restack(call, *primals), _restack(call, *map(ad.instantiate_zeros, tangents))


def _restack_transpose(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
    """Taking a stack apart and putting it together are each other's transposes."""
    shapes = [(operand.aval if ad.is_undefined_primal(operand) else operand).shape for operand in operands]
    back = Call(tuple(shape[-2:] for shape in shapes), (0 if call.words[0] else len(cotangents), *call.words[1:]))
    found = _restack(back, *map(ad.instantiate_zeros, cotangents))
    return [cotangent_for(operand, part) for operand, part in zip(operands, found, strict=True)]


_box_filter = Routine("box_filter", _define_box_filter)
_shear = Routine("shear", _define_shear, multilinear=True)
_take = Routine("take", _define_take, batched=False, multilinear=True)
_restack = Routine("restack", _define_restack)
ad.primitive_jvps[_restack.primitive] = _restack_jvp
ad.primitive_transposes[_restack.primitive] = _restack_transpose
