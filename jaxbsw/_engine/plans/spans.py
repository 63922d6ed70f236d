"""Which positions of its variables a plan reads, when it runs on whole arrays."""

from typing import NamedTuple

from .plan import RESULT, Plan, Term


class Spans(NamedTuple):
    """What is `read` of each variable, zeros beyond its ends included, and what is `worked` out of each sum.

    On a CPU, XLA is slow to pad what it interleaves. So such sums can be `extended`: worked out for their padding too.
    """

    read: dict[int, range]
    worked: dict[int, range]
    extended: set[int]


def spans(plan: Plan, extend: bool) -> Spans:
    interleaved: set[int] = set()
    for step in plan.sums:
        passed_on = (factor for term in step.terms if term.taps == 1 for factor in term.factors)
        if any(term.interleaves for term in step.terms) or interleaved.intersection(passed_on):
            interleaved.add(step.target)
    extended = interleaved.difference(plan.outputs) if extend else set()

    read = {variable: range(plan.size(variable)) for variable in (*plan.inputs, *(step.target for step in plan.sums))}
    worked = {}
    for step in reversed(plan.sums):
        if step.target in extended:
            whole = pairs(read[step.target])
            worked[step.target] = range(2 * whole.start, 2 * whole.stop)
        else:
            worked[step.target] = range(plan.size(step.target))
        for term in step.terms:
            for factor in term.factors:
                old, new = read[factor], span(term, factor, worked[step.target])
                read[factor] = range(min(old.start, new.start), max(old.stop, new.stop))
    return Spans(read, worked, extended)


def span(term: Term, factor: int, positions: range) -> range:
    """What `term` reads of its `factor` for these positions of its result."""
    stride, reach = term.stride, term.spacing * (term.taps - 1)
    if factor == term.columns:
        return range(term.start + stride * positions.start, term.start + stride * (positions.stop + reach // stride))
    if term.columns != RESULT:
        return positions
    rows = pairs(positions) if stride == 2 else positions
    return range(rows.start - (term.start + reach) // stride, rows.stop + (stride - 1 - term.start) // stride)


def pairs(positions: range) -> range:
    """The pairs of an even and an odd position that cover these."""
    return range(positions.start // 2, (positions.stop + 1) // 2)
