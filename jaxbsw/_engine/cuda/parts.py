"""Cut a plan into parts, each of which is one kernel, and settle the cells and the blocks of each."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..plans.plan import RESULT, Plan, Sum, Term

# A cell has at most so many entries of a signal, and if it can at least 4 of the longest, which is one wide load.
_MOST_ENTRIES, _WIDE_LOAD = 8, 4
# The bytes of registers for weights. With two blocks of 256 threads on a multiprocessor, a thread has 512 in all.
_HELD_BYTES = 400
# A block can have so many bytes of shared memory without asking for them.
_SHARED_BYTES = 48 * 1024
# The sizes of a block, and the most of its threads that only work for their neighbours.
_THREADS, _MOST_HELPERS = range(256, 95, -32), 64
# The most sums in a part, and the cost of a launch, as entries of each series that travel to memory.
_MOST_SUMS, _LAUNCH = 16, 50


class Entry(NamedTuple):
    """Of a signal, counted from the first in a thread's own cell. It may lie in the cell of a neighbour."""

    signal: int
    place: int


class Product(NamedTuple):
    """One product of a `term`: this tap of its weights in the row of `row`, which meets `column`."""

    term: Term
    tap: int
    row: Entry
    column: Entry

    @property
    def weight(self) -> tuple[int, int, int]:
        """The variable, the tap and the row. For a gradient, the variable is `RESULT`."""
        return self.term.weights, self.tap, self.row.place

    @property
    def result(self) -> Entry:
        """The entry that it is added to, or for a gradient that of its row."""
        return self.column if self.term.columns == RESULT else self.row

    @property
    def reads(self) -> list[Entry]:
        return [entry for side, entry in ((self.term.rows, self.row), (self.term.columns, self.column)) if side >= 0]


class Part(NamedTuple):
    """A cell has `entries[v]` positions of variable v. A block of `threads` takes one of the `tiles` of the cells.

    The threads at its `left` and `right` end only work out what the others need. Their cells belong to other tiles.
    """

    plan: Plan
    entries: dict[int, int]
    left: int
    right: int
    threads: int
    tiles: int


@functools.lru_cache(64)
def parts_of(plan: Plan, itemsize: int) -> tuple[Part, ...] | None:
    """The runs of sums that move the fewest bytes, or `None` if some sum fits no cell."""
    # For the sums from each place on: their least cost, and the parts that have it.
    best: dict[int, tuple[int, tuple[Part, ...]]] = {len(plan.sums): (0, ())}
    for start in reversed(range(len(plan.sums))):
        choices = []
        for stop in filter(best.__contains__, range(start + 1, start + _MOST_SUMS + 1)):
            own = _run_of_sums(plan, start, stop)
            if part := _as_part(own, itemsize):
                traffic = sum(map(own.size, filter(own.is_signal, own.inputs + own.outputs)))
                choices.append((_LAUNCH + traffic + best[stop][0], (part, *best[stop][1])))
        if choices:
            best[start] = min(choices, key=lambda choice: choice[0])
    return best[0][1] if 0 in best else None


def products(step: Sum, entries: dict[int, int]) -> Iterator[Product]:
    """Those that a thread works out for this sum."""
    for term in step.terms:
        rows, columns = _sides(step, term)
        for tap in range(term.taps):
            offset = term.start + term.spacing * tap
            first = -(offset // term.stride) if term.columns == RESULT else 0
            for row in range(first, first + entries[rows]):
                yield Product(term, tap, Entry(rows, row), Entry(columns, term.stride * row + offset))


def shared_entries(plan: Plan, entries: dict[int, int]) -> list[Entry]:
    """Those of a thread's own cell that its neighbours read."""
    reads = (entry for step in plan.sums for product in products(step, entries) for entry in product.reads)
    return sorted({Entry(signal, place % entries[signal]) for signal, place in reads if place // entries[signal]})


def _sides(step: Sum, term: Term) -> tuple[int, int]:
    return step.target if term.rows == RESULT else term.rows, step.target if term.columns == RESULT else term.columns


def _run_of_sums(plan: Plan, start: int, stop: int) -> Plan:
    sums = plan.sums[start:stop]
    made, read = [step.target for step in sums], set().union(*(step.factors for step in sums))
    wanted = set(plan.outputs).union(*(step.factors for step in plan.sums[stop:]))
    return Plan(plan.shapes, tuple(sorted(read.difference(made))), sums, tuple(v for v in made if v in wanted))


def _as_part(plan: Plan, itemsize: int) -> Part | None:
    """With the largest cell whose weights fit a thread."""
    for entries in _cells(plan):
        held = sum(len(weights) for weights in _weights_by_variable(plan, entries).values())
        if held * itemsize > _HELD_BYTES:
            continue
        left, right = _reach(plan, entries)
        if left + right > _MOST_HELPERS:
            return None
        cells = max(math.ceil(plan.size(variable) / count) for variable, count in entries.items())
        tiles = {threads: math.ceil(cells / (threads - left - right)) for threads in _THREADS}
        threads = min(tiles, key=lambda threads: threads * tiles[threads])
        if len(shared_entries(plan, entries)) * (threads + left + right) * itemsize <= _SHARED_BYTES:
            return Part(plan, entries, left, right, threads, tiles[threads])
    return None


def _cells(plan: Plan) -> Iterator[dict[int, int]]:
    """The entries of each variable in a cell, largest cell first. A term of stride 2 has two columns for each row."""
    links = [(*_sides(step, term), term.stride) for step in plan.sums for term in step.terms]
    links += [(step.target, term.rows, 1) for step in plan.sums for term in step.terms if term.weights == RESULT]
    rates = _rates(links)
    if rates is None:
        return
    smallest = {variable: int(rate / min(rates.values())) for variable, rate in rates.items()}
    longest = max(smallest.values())
    for scale in (4, 2, 1):
        if scale * longest <= (_MOST_ENTRIES if scale == 1 else _WIDE_LOAD):
            yield {variable: scale * count for variable, count in smallest.items()}


def _rates(links: Sequence[tuple[int, int, int]]) -> dict[int, float] | None:
    """Numbers such that that of each link's columns is its stride times that of its rows, if they are determined."""
    rates, known = {links[0][0]: 1.0}, 0
    while known < len(rates):
        known = len(rates)
        for rows, columns, stride in links:
            if rows in rates:
                rates.setdefault(columns, rates[rows] * stride)
            elif columns in rates:
                rates[rows] = rates[columns] / stride
    agree = all(rows in rates and rates[columns] == rates[rows] * stride for rows, columns, stride in links)
    return rates if agree else None


def _weights_by_variable(plan: Plan, entries: dict[int, int]) -> dict[int, set[tuple[int, int]]]:
    """The taps and rows that a thread holds, of weights and of gradients."""
    held: dict[int, set[tuple[int, int]]] = {}
    for step in plan.sums:
        for product in products(step, entries):
            variable, tap, row = product.weight
            if variable >= 0 or variable == RESULT:
                held.setdefault(step.target if variable == RESULT else variable, set()).add((tap, row))
    return held


def _reach(plan: Plan, entries: dict[int, int]) -> tuple[int, int]:
    """How many cells to the left and to the right the sums of a cell depend on."""
    reach: dict[Entry, tuple[int, int]] = {}
    for step in plan.sums:
        for product in products(step, entries):
            result = Entry(step.target, product.result.place)
            for signal, place in product.reads:
                cell, own = divmod(place, entries[signal])
                (left, right), before = reach.get(Entry(signal, own), (0, 0)), reach.get(result, (0, 0))
                reach[result] = max(before[0], left - cell), max(before[1], right + cell)
    return max(left for left, _ in reach.values()), max(right for _, right in reach.values())
