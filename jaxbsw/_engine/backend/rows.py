"""Routines that only move and add the entries of rows."""

from collections.abc import Sequence
from typing import Any

from jax.interpreters import ad
from jaxtyping import Float, Inexact

from .arrays import window
from .namespaces import Array, namespace
from .routines import Call, Routine, cotangent_for


def box_filter(values: Float[Array, "*batch size"], steps: Sequence[int]) -> Float[Array, "*batch size"]:
    """For each step in turn, add to every entry the two that lie so far to its sides."""
    return _box_filter(Call(((1, values.shape[-1]),), tuple(steps)), values[..., None, :])[0][..., 0, :]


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
_restack = Routine("restack", _define_restack)
ad.primitive_jvps[_restack.primitive] = _restack_jvp
ad.primitive_transposes[_restack.primitive] = _restack_transpose
