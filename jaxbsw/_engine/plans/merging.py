"""Rewrite a plan for an accelerator: multiply the weights of successive sums, so that fewer signals travel to memory.

The weights serve a whole batch, so their products cost little. But a merged sum has more taps, and it is kept only
where those are estimated to cost less than the traffic that it spares.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from ..backend.arrays import deinterleave, window
from ..backend.namespaces import Array, namespace
from .plan import ONES, RESULT, Plan, Sum, Term, trimmed

# Moving one entry to or from memory is taken to cost as much as this many products, whose factors are in a cache.
_TRAFFIC = 6
# The most products for an entry of a merged sum. Each tap is an operand of the GPU's kernel.
_MOST_TAPS = 28

# The weights of one tap. They are formed on demand, since most merges are only weighed.
Tap = Callable[[], Array]


class _Matrix(NamedTuple):
    """``taps[offset]()[i]`` ties entry i of the result to entry ``stride * i + offset`` of the source.

    If it goes `up`, the two swap their places, and its stride is 2. `size` counts the entries i.
    """

    taps: dict[int, Tap]
    size: int
    stride: int
    up: bool

    @property
    def offsets(self) -> range:
        first = min(self.taps)
        spacing = math.gcd(*(offset - first for offset in self.taps)) if self.stride == 1 else 1
        return range(first, max(self.taps) + 1, spacing or 1)

    def transposed(self, columns: int) -> "_Matrix":
        if self.stride == 2:
            return self._replace(up=not self.up)
        return _Matrix(
            {-offset: _read(tap, -offset, 1, columns) for offset, tap in self.taps.items()}, columns, 1, False
        )


# A sum, as a matrix for each source, stride and direction.
Expansion = dict[tuple[int, int, bool], _Matrix]


def merged(plan: Plan, operands: Sequence[Array]) -> tuple[Plan, list[Any]]:
    """A plan with the same outputs, and its operands. New weights are lists of taps: XLA would launch each slice."""
    arrays = dict(zip(plan.inputs, operands, strict=True))
    linear = [step for step in plan.sums if plan.is_signal(step.target) and not any(t.masks for t in step.terms)]
    expansions = {step.target: _expansion(plan, step, arrays) for step in linear}
    pinned = set(plan.outputs).union(*(step.factors for step in plan.sums if step.target not in expansions))
    attempts = [_improved(plan, expansions, order, pinned) for order in (list(expansions), reversed(expansions))]
    best = min(attempts, key=lambda found: sum(_cost(plan, target, expansion) for target, expansion in found.items()))
    return _written(
        plan, arrays, {target: expansion for target, expansion in best.items() if expansion is not expansions[target]}
    )


def _improved(
    plan: Plan, expansions: dict[int, Expansion], order: Iterable[int], pinned: set[int]
) -> dict[int, Expansion]:
    """The sums that are left after each has been offered to its readers. Which merges pay depends on the `order`."""
    expansions = dict(expansions)
    for inner in order:
        expansions.update(_merges(plan, expansions, inner, inner in pinned))
        if inner not in pinned and not _readers(expansions, inner):
            del expansions[inner]
    return expansions


def _readers(expansions: dict[int, Expansion], signal: int) -> list[int]:
    return [target for target, expansion in expansions.items() if any(source == signal for source, _, _ in expansion)]


def _merges(plan: Plan, expansions: dict[int, Expansion], inner: int, pinned: bool) -> dict[int, Expansion]:
    """The readers of `inner` that had better read its sources. If all of them do, it need not be stored."""
    readers = _readers(expansions, inner)
    found = {target: new for target in readers if (new := _substituted(plan, expansions, inner, target))}
    gains = {
        target: _cost(plan, target, expansions[target]) - _cost(plan, target, new) for target, new in found.items()
    }
    if not pinned and len(found) == len(readers) and sum(gains.values()) + _cost(plan, inner, expansions[inner]) > 0:
        return found
    return {target: new for target, new in found.items() if gains[target] > 0}


def _cost(plan: Plan, target: int, expansion: Expansion) -> int:
    moved = {target, *(source for source, _, _ in expansion)}
    return _products(expansion) + _TRAFFIC * sum(map(plan.size, moved))


def _products(expansion: Expansion) -> int:
    return sum(len(matrix.offsets) * matrix.size for matrix in expansion.values())


def _expansion(plan: Plan, step: Sum, arrays: dict[int, Array]) -> Expansion:
    example, parts = arrays[plan.inputs[0]], []

    def weights(term: Term, tap: int, size: int) -> Array:
        own = namespace(example).ones(size, example.dtype) if term.weights == ONES else arrays[term.weights][tap]
        return own if term.sign > 0 else -own

    for term in step.terms:
        size = plan.size(step.target if term.rows == RESULT else term.rows)
        taps = {term.start + term.spacing * t: _once(weights, term, t, size) for t in range(term.taps)}
        matrix = _Matrix(taps, size, term.stride, False)
        parts.append(
            (term.columns, matrix) if term.rows == RESULT else (term.rows, matrix.transposed(plan.size(step.target)))
        )
    return _added(parts)


def _substituted(plan: Plan, expansions: dict[int, Expansion], inner: int, target: int) -> Expansion | None:
    """The form of `target` without `inner`, unless that would need a stride above 2 or too many taps."""
    parts = []
    for (source, _, _), outer in expansions[target].items():
        if source != inner:
            parts.append((source, outer))
            continue
        for (origin, _, _), matrix in expansions[inner].items():
            if outer.stride * matrix.stride > 2:
                return None
            if outer.up or matrix.up:
                down = _times(matrix.transposed(plan.size(origin)), outer.transposed(plan.size(inner)))
                parts.append((origin, down._replace(up=True)))
            else:
                parts.append((origin, _times(outer, matrix)))
    expansion = _added(parts)
    return expansion if _products(expansion) <= _MOST_TAPS * plan.size(target) else None


def _times(left: _Matrix, right: _Matrix) -> _Matrix:
    products = (
        (right.stride * offset + further, _once(_multiplied, tap, _read(other, offset, left.stride, left.size)))
        for offset, tap in left.taps.items()
        for further, other in right.taps.items()
    )
    return _Matrix(_collected(products), left.size, left.stride * right.stride, False)


def _added(parts: Iterable[tuple[int, _Matrix]]) -> Expansion:
    expansion: Expansion = {}
    for source, matrix in parts:
        key = source, matrix.stride, matrix.up
        earlier = expansion[key].taps if key in expansion else {}
        expansion[key] = matrix._replace(taps=_collected([*earlier.items(), *matrix.taps.items()]))
    return expansion


def _collected(taps: Iterable[tuple[int, Tap]]) -> dict[int, Tap]:
    groups: dict[int, list[Tap]] = {}
    for offset, tap in taps:
        groups.setdefault(offset, []).append(tap)
    return {offset: _once(_summed, group) for offset, group in groups.items()}


def _once(function: Callable[..., Array], *arguments: object) -> Tap:
    return functools.cache(functools.partial(function, *arguments))


def _multiplied(first: Tap, second: Tap) -> Array:
    return first() * second()


def _summed(taps: list[Tap]) -> Array:
    return functools.reduce(operator.add, (tap() for tap in taps))


def _read(tap: Tap, first: int, stride: int, size: int) -> Tap:
    def entries() -> Array:
        stretch = window(tap(), first, stride * size)
        return stretch if stride == 1 else deinterleave(stretch)[0]

    return _once(entries)


def _written(plan: Plan, arrays: dict[int, Array], expansions: dict[int, Expansion]) -> tuple[Plan, list[Any]]:
    shapes, sums, matrices = list(plan.shapes), [], {}
    for step in plan.sums:
        terms = []
        for (source, stride, up), matrix in expansions.get(step.target, {}).items():
            offsets, sides = matrix.offsets, (source, RESULT) if up else (RESULT, source)
            terms.append(Term(len(shapes), *sides, len(offsets), offsets.start, stride, offsets.step))
            matrices[len(shapes)] = matrix
            shapes.append((len(offsets), matrix.size))
        sums.append(Sum(step.target, tuple(terms) or step.terms))
    new = trimmed(shapes, [*plan.inputs, *matrices], sums, plan.outputs)

    xp, dtype = namespace(arrays), arrays[plan.inputs[0]].dtype

    def taps_of(matrix: _Matrix) -> list[Array]:
        return [matrix.taps[at]() if at in matrix.taps else xp.zeros(matrix.size, dtype) for at in matrix.offsets]

    return new, [taps_of(matrices[variable]) if variable in matrices else arrays[variable] for variable in new.inputs]
