"""The product of two bands, on their stored values.

The three bands in ``left @ right = whole`` are tied by the sum over t, u and i of

    left[t, i] * right[u, left_stride * i + start + t] * whole[right_stride * t + u + lead, i].

Its gradient in one of them is a product of the other two: ``left @ right``, ``whole @ right.T`` or ``left.T @ whole``.
So every derivative of a product is a product again. At most one of the strides is 2.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jax.interpreters import ad
from jaxtyping import Inexact

from ..backend.arrays import deinterleave, every_other, interleave, window
from ..backend.namespaces import Array, namespace
from ..backend.routines import Call, Routine, cotangent_for
from ..backend.rows import sheared
from .shifted import shifted_sum

LEFT, RIGHT, WHOLE = range(3)
Values = Inexact[Array, "... _taps _rows"]


class Product(NamedTuple):
    """Which band is `wanted`, and how the three lie to each other."""

    wanted: int
    left_stride: int
    right_stride: int
    start: int
    lead: int


def product(how: Product, first: Values, second: Values, taps: int, rows: int) -> Values:
    """The wanted band, from the other two in their order."""
    return _routine(Call(((taps, rows),), how), first, second)[0]


def transposed(values: Values, start: int, rows: int) -> Values:
    """The values of the transpose of a band of stride 1."""
    taps = values.shape[-2]
    return sheared(values, (taps, rows), 1 - start - taps, flip=True)


def _whole(how: Product, left: Values, right: Values, shape: tuple[int, int], unrolled: bool) -> Values:
    (taps, rows), step = shape, how.right_stride
    # Only these taps of the left factor reach the diagonals that are wanted.
    first = max(-((right.shape[-2] - 1 + how.lead) // step), 0)
    count = min((taps - 1 - how.lead) // step + 1, left.shape[-2]) - first
    if count <= 0 or not right.shape[-2]:
        nothing = (window(window(part, 0, 0, -2), 0, rows) for part in (left, right))
        return window(namespace(left, right).add(*nothing), 0, taps, -2)
    left, start, lowest = window(left, first, count, -2), how.start + first, -how.lead - step * first
    if how.left_stride == 1:
        return shifted_sum([(left, right)], lowest, start, step, taps, unrolled)
    lefts = [window(every_other(left, parity), 0, (count + 1) // 2, -2) for parity in (0, 1)]
    even, odd = deinterleave(window(right, start, 2 * rows + count))
    rights = [even, window(odd, -1, odd.shape[-2] + 1, -2)]
    return shifted_sum(list(zip(lefts, rights, strict=True)), lowest, 0, 2, taps, unrolled)


def _left(how: Product, right: Values, whole: Values, shape: tuple[int, int], unrolled: bool) -> Values:
    if how.right_stride == 2:
        parts = []
        for parity in (0, 1):
            lead, own = divmod(parity + how.lead, 2)
            phases = every_other(right, parity), every_other(whole, own)
            parts.append(_left(how._replace(right_stride=1, lead=lead), *phases, shape, unrolled))
        return parts[0] + parts[1]
    taps, rows = right.shape[-2:]
    turned = how._replace(start=how.start - how.lead, lead=1 - taps - how.lead)
    return _whole(turned, whole, transposed(right, 0, rows + taps), shape, unrolled)


def _right(how: Product, left: Values, whole: Values, shape: tuple[int, int], unrolled: bool) -> Values:
    taps, rows = shape
    if how.left_stride == 2:
        parts = []
        for parity in (0, 1):
            own = (parity - how.start) % 2
            halved = Product(RIGHT, 1, 2, (how.start + own - parity) // 2, how.lead + own)
            parts.append(_right(halved, every_other(left, own), whole, (taps, (rows + 1) // 2), unrolled))
        return window(interleave(*parts), 0, rows)
    last = left.shape[-2] - 1
    turned = how._replace(start=-last - how.start, lead=-how.lead - how.right_stride * last)
    return _whole(turned, transposed(left, how.start, rows), whole, shape, unrolled)


def _define(call: Call, first: Values, second: Values) -> list[Array]:
    implementation = (_left, _right, _whole)[call.words.wanted]
    return [implementation(call.words, first, second, call.shapes[0], call.accelerator)]


def _transpose(cotangents: Sequence[Any], *operands: Any, call: Call) -> list[Any]:
    if type(cotangents[0]) is ad.Zero:
        return [None, None]
    how, bands = call.words, list(operands)
    bands.insert(how.wanted, cotangents[0])
    (wanted,) = (i for i, band in enumerate(bands) if ad.is_undefined_primal(band))
    taps, rows = bands.pop(wanted).aval.shape[-2:]
    found = product(how._replace(wanted=wanted), bands[0], bands[1], taps, rows)
    return [cotangent_for(operand, found) for operand in operands]


_routine = Routine("product", _define, multilinear=True)
ad.primitive_transposes[_routine.primitive] = _transpose
