"""What a plan means: its sums on NumPy or in pure JAX.

XLA makes a pass over memory for each sum, and how a sum is written matters by factors of two and more:

- Each array is padded once, and then sliced. With a pad for each tap, XLA often stores every one.
- The weights of a single series are padded for each tap, since a padded copy of them costs more than the sums.
- A sum that several taps read is pinned by an optimisation barrier, or XLA would recompute it in every consumer.
- On a CPU, an interleaved sum is worked out for its padding too. Padding it afterwards takes over twice as long.
- The whole batch goes at once. A loop over blocks of rows saves scratch space, but slows the inverse up to threefold.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..backend.arrays import barrier, deinterleave, interleave, window
from ..backend.namespaces import Array, namespace
from .plan import ONES, RESULT, Plan, Sum, Term
from .spans import pairs, span, spans

# With more taps than this, on a CPU, copying the even and the odd entries apart is quicker than a strided read.
_STRIDED_TAPS = 6


class _Padded(NamedTuple):
    """The positions of a variable from `first` on, with all the zeros that its readers need."""

    array: Array
    first: int

    def part(self, positions: range) -> Array:
        return window(self.array, positions.start - self.first, len(positions))


class Values(NamedTuple):
    """The variables that are `known`, and whether they are lowered for an `accelerator`."""

    known: dict[int, _Padded]
    accelerator: bool


def evaluate(plan: Plan, operands: Sequence[Any], axis: int, accelerator: bool = False) -> list[Array]:
    """The outputs, from the `operands` that are its inputs. The positions of signals lie along `axis`.

    Each variable is padded once, and each tap is a plain slice of it: with a pad for each, XLA often stores them all.
    """
    xp = namespace(operands)
    read, worked, extended = spans(plan, extend=not accelerator)
    # XLA would work out a sum again for each tap that reads it.
    shifted = {factor for step in plan.sums for term in step.terms if term.taps > 1 for factor in term.factors}
    last_reader = {factor: step for step in plan.sums for factor in step.factors}
    values = Values({}, accelerator)
    outputs = {}
    given = dict(zip(plan.inputs, operands, strict=True))
    # A padded copy of the weights would cost one series more than all its sums, and an accelerator a launch.
    single = all(given[variable].size == plan.size(variable) for variable in filter(plan.is_signal, given))
    for variable, operand in given.items():
        if plan.is_signal(variable):
            values.known[variable] = _pad(xp.moveaxis(operand, axis, -1), read[variable])
        else:
            values.known[variable] = _Padded(operand, 0) if single or accelerator else _pad(operand, read[variable])

    for step in plan.sums:
        target = step.target
        if not plan.is_signal(target):
            outputs[target] = _total(_gradient(term, values, worked[target]) for term in step.terms)
        elif target in plan.outputs:
            total = _signal(step, values, worked[target])
            total = barrier(total) if target in shifted else total
            values.known[target], outputs[target] = _pad(total, read[target]), xp.moveaxis(total, -1, axis)
        elif target in extended:
            index = xp.arange(worked[target].start, worked[target].stop)
            total = xp.where((index >= 0) & (index < plan.size(target)), _signal(step, values, worked[target]), 0)
            values.known[target] = _Padded(barrier(total), worked[target].start)
        else:
            values.known[target] = _pad(_signal(step, values, worked[target]), read[target], store=target in shifted)
        for factor in step.factors:
            if last_reader[factor] is step:
                del values.known[factor]  # for NumPy's memory
    return [outputs[output] for output in plan.outputs]


def _pad(array: Array, positions: range, store: bool = False) -> _Padded:
    """To `store` it, there is at least one zero, for the reason that `barrier` gives."""
    padded = window(array, positions.start, len(positions) + store)
    return _Padded(barrier(padded) if store else padded, positions.start)


def _total(parts: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def _signal(step: Sum, values: Values, positions: range) -> Array:
    """Transposed bands of stride 2 give the even and the odd entries apart, which are interleaved once."""
    ups = [term for term in step.terms if term.interleaves]
    parts = [_product(term, values, positions) for term in step.terms if term.rows == RESULT]
    parts += [
        _transposed_product(term, values, positions, 0)
        for term in step.terms
        if term.columns == RESULT and term not in ups
    ]
    if ups:
        even, odd = (
            _total(_transposed_product(term, values, pairs(positions), parity) for term in ups) for parity in (0, 1)
        )
        parts.append(window(interleave(even, odd), 0, len(positions)))
    return _total(parts)


def _weighted(term: Term, values: Values, tap: int, rows: range, entries: Array) -> Array:
    """`entries` times the weights of one tap in these rows."""
    if term.weights == ONES:
        return entries
    stored = values.known[term.weights]
    weights = _Padded(stored.array[tap], stored.first).part(rows)
    return namespace(weights, entries).where(weights == 0, 0, entries) if term.masks else weights * entries


def _signed(term: Term, total: Array) -> Array:
    return total if term.sign > 0 else -total


def _columns(term: Term, values: Values, rows: range) -> list[Array]:
    """For each tap, the entries that these rows meet."""
    signal = values.known[term.columns]
    if term.stride == 1:
        shifts = (term.start + term.spacing * tap for tap in range(term.taps))
        return [signal.part(range(rows.start + shift, rows.stop + shift)) for shift in shifts]
    entries = signal.part(span(term, term.columns, rows))
    phases = deinterleave(entries)
    if term.taps > _STRIDED_TAPS and not values.accelerator:
        phases = [barrier(phase, padded=True) for phase in phases]
    places = (divmod(tap, 2) for tap in range(term.taps))
    return [window(phases[parity], shift, len(rows)) for shift, parity in places]


def _product(term: Term, values: Values, rows: range) -> Array:
    columns = _columns(term, values, rows)
    return _signed(term, _total(_weighted(term, values, tap, rows, entries) for tap, entries in enumerate(columns)))


def _transposed_product(term: Term, values: Values, positions: range, parity: int) -> Array:
    """The transposed product. For stride 2, `positions` counts the entries that have this `parity`."""
    signal, parts = values.known[term.rows], []
    for tap in range(term.taps):
        shift, remainder = divmod(parity - term.start - term.spacing * tap, term.stride)
        if not remainder:
            rows = range(positions.start + shift, positions.stop + shift)
            parts.append(_weighted(term, values, tap, rows, signal.part(rows)))
    if not parts:
        shaped = signal.part(positions)
        return namespace(shaped).zeros_like(shaped)
    return _signed(term, _total(parts))


def _gradient(term: Term, values: Values, rows: range) -> Array:
    own = values.known[term.rows].part(rows)
    batch = tuple(range(own.ndim - 1))
    return _signed(term, namespace(own).stack([(own * entries).sum(batch) for entries in _columns(term, values, rows)]))
