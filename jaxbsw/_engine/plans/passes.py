"""Cut a plan into passes, each of which is one call of the kernel.

The kernel takes a *tile* of the positions through all the sums of a pass, so that only its inputs and outputs travel
to memory. But each sum needs its factors a little beyond the tile, and that overlap grows with every level. The cuts
are those of the least estimated cost, which is counted in products. The constants were fitted on a Zen 4 CPU.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from .plan import RESULT, Plan, Sum, Term, trimmed

# A tile's weights and signals should take about this many bytes. Smaller tiles lose more at their ends than they gain
# in the cache.
_TILE_BYTES = 2**21
# The kernel works on so many rows at once, and on about so many signals of each.
_ROWS, _SIGNALS = 4, 6
# The cost of moving one entry to or from memory, and that of a call.
_TRAFFIC, _CALL = 4, 2**18
# Tiles grow until their overlaps add at most this share to the products.
_OVERLAP = 0.25


class _Cut(NamedTuple):
    start: int
    stop: int
    tiles: int


@functools.lru_cache(64)
def passes(plan: Plan, rows: int, itemsize: int) -> list[tuple[Plan, int]]:
    """The passes for a batch of so many `rows`, each with its number of tiles."""
    weights = sum(math.prod(plan.shapes[variable]) for variable in plan.inputs)
    if (weights + _ROWS * _SIGNALS * max(map(max, plan.shapes))) * itemsize < _TILE_BYTES:
        return [(plan, 1)]  # the search would take longer than the sums
    # For the first so many sums: their least cost, and the passes that have it.
    best: list[tuple[float, list[_Cut]]] = [(0, [])]
    for stop in range(1, len(plan.sums) + 1):
        options = []
        for cut, cost in _ending_at(plan, stop, itemsize):
            earlier, cuts = best[cut.start]
            options.append((earlier + rows * cost + _CALL, [*cuts, cut]))
        best.append(min(options))
    return [(_part(plan, cut), cut.tiles) for cut in best[-1][1]]


def _read_after(plan: Plan, stop: int) -> set[int]:
    return set(plan.outputs).union(*(step.factors for step in plan.sums[stop:]))


def _part(plan: Plan, cut: _Cut) -> Plan:
    known = [*plan.inputs, *(step.target for step in plan.sums[: cut.start])]
    sums, later = plan.sums[cut.start : cut.stop], _read_after(plan, cut.stop)
    return trimmed(plan.shapes, known, sums, [step.target for step in sums if step.target in later])


def _ending_at(plan: Plan, stop: int, itemsize: int) -> Iterator[tuple[_Cut, float]]:
    """Each pass that ends before sum `stop`, with its cost for one row."""
    later = _read_after(plan, stop)
    # How far beyond a tile each signal is needed, as a fraction of its length.
    overlap: dict[int, float] = defaultdict(float)
    travelling: set[int] = set()
    products, repeated, longest = 0, 0.0, 0
    for start in reversed(range(stop)):
        step = plan.sums[start]
        own = sum(term.taps * _size(plan, step, term.rows) for term in step.terms)
        products += own
        repeated += own * overlap[step.target]  # for each border between two tiles
        longest = max(longest, plan.size(step.target))
        travelling = travelling | {step.target} if step.target in later else travelling - {step.target}
        for term in step.terms:
            for factor in filter(plan.is_signal, term.factors):
                travelling.add(factor)
                overlap[factor] = max(overlap[factor], overlap[step.target] + _reach(plan, step, term))

        fitting = (products + _ROWS * _SIGNALS * longest) * itemsize / _TILE_BYTES
        tiles = math.ceil(min(fitting, _OVERLAP * products / repeated) if repeated else fitting)
        beyond_cache = max(fitting / tiles, 1) ** 0.25
        cost = (products + (tiles - 1) * repeated) * beyond_cache + _TRAFFIC * sum(map(plan.size, travelling))
        yield _Cut(start, stop, tiles), cost


def _size(plan: Plan, step: Sum, variable: int) -> int:
    return plan.size(step.target if variable == RESULT else variable)


def _reach(plan: Plan, step: Sum, term: Term) -> float:
    """The columns that a row spans, as a fraction of all."""
    return (term.taps - 1) * term.spacing / _size(plan, step, term.columns)
