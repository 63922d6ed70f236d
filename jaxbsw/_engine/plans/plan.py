"""A plan: a list of banded sums, as plain numbers that can be hashed.

Its variables are numbered. Each is a *signal*, which has a batch and one axis of positions, or *weights*, which have
the shape ``(taps, rows)`` and serve the whole batch. Signals count as zero beyond their ends.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

# In a term: the place of the variable that is being summed, and weights that are all 1.
RESULT, ONES = -1, -2


class Term(NamedTuple):
    """The products ``sign * weights[t, i] * rows[i] * columns[stride * i + start + spacing * t]``.

    One of the three variables is `RESULT`. The term adds up the products of the other two, for each entry of that one:

    - for `rows`, it is a band times a signal;
    - for `columns`, it is the transposed band times a signal;
    - for `weights`, it is a gradient, summed over the batch.

    So every derivative of a term is a term again. If the term `masks`, its one tap selects: a weight of 0 gives 0
    even for NaN, and any other weight counts as 1.
    """

    weights: int
    rows: int
    columns: int
    taps: int = 1
    start: int = 0
    stride: int = 1
    spacing: int = 1
    sign: int = 1
    masks: bool = False

    @staticmethod
    def copying(signal: int) -> "Term":
        return Term(ONES, RESULT, signal)

    @property
    def factors(self) -> list[int]:
        """The variables that it reads."""
        return [variable for variable in (self.weights, self.rows, self.columns) if variable >= 0]

    @property
    def copied(self) -> int | None:
        """The signal that it adds as it is, if that is all it does."""
        signal = max(self[:3])
        return signal if self in (Term.copying(signal), Term(ONES, signal, RESULT)) else None

    @property
    def interleaves(self) -> bool:
        """Whether it gives the even and the odd entries of its result from different taps."""
        return self.columns == RESULT and self.stride == 2

    def renamed(self, names: dict[int, int]) -> "Term":
        weights, rows, columns, *others = self
        return Term._make((names.get(weights, weights), names.get(rows, rows), names.get(columns, columns), *others))


class Sum(NamedTuple):
    target: int
    terms: tuple[Term, ...]

    @property
    def factors(self) -> set[int]:
        return {factor for term in self.terms for factor in term[:3] if factor >= 0}


class Plan(NamedTuple):
    """Each sum reads `inputs` and the targets of earlier sums. The `outputs` are targets.

    `shapes` has the shape of every variable, without the batch.
    """

    shapes: tuple[tuple[int, ...], ...]
    inputs: tuple[int, ...]
    sums: tuple[Sum, ...]
    outputs: tuple[int, ...]

    def is_signal(self, variable: int) -> bool:
        return len(self.shapes[variable]) == 1

    def size(self, variable: int) -> int:
        """The positions of a signal, or the rows of weights."""
        return self.shapes[variable][-1]

    def __repr__(self) -> str:
        return f"Plan({len(self.inputs)} inputs, {len(self.sums)} sums, {len(self.outputs)} outputs)"


def first_signal(plan: Plan, operands: Sequence[Any]) -> Any:
    """The operand that shows the batch."""
    return operands[next(i for i, variable in enumerate(plan.inputs) if plan.is_signal(variable))]


def trimmed(
    shapes: Sequence[tuple[int, ...]], known: Iterable[int], sums: Sequence[Sum], outputs: Sequence[int]
) -> Plan:
    """The plan that finds `outputs` from variables that are `known`, without the inputs and sums that it can spare."""
    known = dict.fromkeys(known)
    needed, used = set(outputs), []
    for step in reversed(_without_copies(shapes, sums, outputs)):
        if step.target in needed and step.target not in known:
            used.append(step)
            needed |= step.factors
    inputs = tuple(variable for variable in known if variable in needed)
    return Plan(tuple(shapes), inputs, tuple(reversed(used)), tuple(outputs))


def fused(plan: Plan) -> Plan:
    """A signal that is only added to one later sum is not stored: that sum takes over its terms."""
    readers = Counter(factor for step in plan.sums for term in step.terms for factor in term.factors)
    readers.update(plan.outputs)
    sums: dict[int, list[Term]] = {}
    for target, terms in plan.sums:
        sums[target] = []
        for term in terms:
            source = term.copied
            if source in sums and readers[source] == 1 and plan.shapes[source] == plan.shapes[target]:
                sums[target] += sums.pop(source)
            else:
                sums[target].append(term)
    return plan._replace(sums=tuple(Sum(target, tuple(terms)) for target, terms in sums.items()))


def _without_copies(shapes: Sequence[tuple[int, ...]], sums: Sequence[Sum], outputs: Sequence[int]) -> list[Sum]:
    originals: dict[int, int] = {}
    found = []
    for target, terms in sums:
        if any(factor in originals for term in terms for factor in term[:3]):
            terms = tuple(term.renamed(originals) for term in terms)
        source = terms[0].copied
        if len(terms) == 1 and source is not None and shapes[source] == shapes[target] and target not in outputs:
            originals[target] = source
        else:
            found.append(Sum(target, terms))
    return found
