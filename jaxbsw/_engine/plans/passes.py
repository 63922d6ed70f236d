"""Cut a plan into passes, each of which is one call of the kernel.

The kernel takes a *tile* of the positions through all the sums of a pass, so that only its inputs and outputs travel
to memory. But each sum needs its factors a little beyond the tile, and that overlap grows with every level. The cuts
are those of the least estimated cost, which is counted in products. The constants were fitted on a Zen 4 CPU.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .plan import RESULT, Plan, Sum, trimmed

# A tile's weights and signals should take about this many bytes. Smaller tiles lose more at their ends than they gain
# in the cache.
_TILE_BYTES = 2**21
# The kernel works on so many rows at once, or on about so many that lie side by side, and on so many signals of each.
ROWS_AT_ONCE, _SIDE_BY_SIDE, _SIGNALS = 4, 256, 6
# The cost of moving one entry to or from memory, and that of a call.
_TRAFFIC, _CALL = 4, 2**18
# Tiles grow until their overlaps add at most this share to the products.
_OVERLAP = 0.25
# At most so many places are tried for a cut, which makes the search linear in the number of sums.
_PLACES = 48
# A term between signals whose lengths differ by more than this factor wraps around a circle, at one of its ends.
_UNEVEN = 4


class _Cut(NamedTuple):
    start: int
    stop: int
    tiles: int


class _Work(NamedTuple):
    """One sum. `reaches` has each signal that it reads, and the fraction of that which a row spans, if all rows do."""

    target: int
    size: int
    products: int
    reaches: list[tuple[int, float | None]]
    last_reader: float


@functools.lru_cache(64)
def passes(plan: Plan, rows: int, side_by_side: int, itemsize: int) -> list[tuple[Plan, int]]:
    """The passes for a batch of so many `rows`, of which some may lie `side_by_side`. Each has its number of tiles."""
    together = ROWS_AT_ONCE if side_by_side == 1 else min(side_by_side, _SIDE_BY_SIDE)
    weights = sum(math.prod(plan.shapes[variable]) for variable in plan.inputs)
    if (weights + together * _SIGNALS * max(map(max, plan.shapes))) * itemsize < _TILE_BYTES:
        return [(plan, 1)]  # the search would take longer than the sums
    last_readers: dict[int, float] = {factor: i for i, step in enumerate(plan.sums) for factor in step.factors}
    last_readers |= dict.fromkeys(plan.outputs, math.inf)
    work = [_work(plan, step, last_readers[step.target]) for step in plan.sums]
    # For the sums before each place: their least cost, and the passes that have it.
    best: dict[int, tuple[float, list[_Cut]]] = {0: (0, [])}
    for stop in _places(work):
        best[stop] = min(
            (best[cut.start][0] + rows * cost + _CALL, [*best[cut.start][1], cut])
            for cut, cost in _ending_at(plan, work[:stop], set(best), itemsize, together)
        )
    return [(_part(plan, work, cut), cut.tiles) for cut in best[len(work)][1]]


def _work(plan: Plan, step: Sum, last_reader: float) -> _Work:
    products, reaches = 0, []
    for term in step.terms:
        rows, columns = (plan.size(step.target if side == RESULT else side) for side in (term.rows, term.columns))
        products += term.taps * min(rows, columns)
        wraps = max(rows, columns) > _UNEVEN * min(rows, columns)
        reach = None if wraps else (term.taps - 1) * term.spacing / columns
        reaches += [(factor, reach) for factor in (term.rows, term.columns) if factor != RESULT]
    return _Work(step.target, plan.size(step.target), products, reaches, last_reader)


def _places(work: Sequence[_Work]) -> list[int]:
    """In each stretch of the sums, the place across which the fewest entries are carried. The last is the end."""
    changes = [0] * (len(work) + 1)
    for i, own in enumerate(work):
        if own.last_reader < math.inf:
            changes[i + 1] += own.size
            changes[int(own.last_reader) + 1] -= own.size
    carried, length = list(itertools.accumulate(changes)), math.ceil(len(work) / _PLACES)
    stretches = (range(first, min(first + length, len(work))) for first in range(1, len(work), length))
    return [*(min(stretch, key=carried.__getitem__) for stretch in stretches), len(work)]


def _part(plan: Plan, work: Sequence[_Work], cut: _Cut) -> Plan:
    known = [*plan.inputs, *(own.target for own in work[: cut.start])]
    outputs = [own.target for own in work[cut.start : cut.stop] if own.last_reader >= cut.stop]
    return trimmed(plan.shapes, known, plan.sums[cut.start : cut.stop], outputs)


def _ending_at(
    plan: Plan, work: Sequence[_Work], starts: set[int], itemsize: int, together: int
) -> Iterator[tuple[_Cut, float]]:
    """The pass from each of the `starts` to the end of `work`, with its cost for one row."""
    # How far beyond a tile each signal is needed, as a fraction of its length.
    overlap: dict[int, float] = defaultdict(float)
    travelling: dict[int, int] = {}
    products, repeated, longest, traffic = 0, 0.0, 0, 0
    for start in reversed(range(len(work))):
        own = work[start]
        products += own.products
        repeated += own.products * overlap[own.target]  # for each border between two tiles
        longest = max(longest, own.size)
        traffic += (own.size if own.last_reader >= len(work) else 0) - travelling.pop(own.target, 0)
        for factor, reach in own.reaches:
            if reach is not None:
                overlap[factor] = max(overlap[factor], overlap[own.target] + reach)
                if factor not in travelling:
                    traffic += travelling.setdefault(factor, plan.size(factor))
        if start in starts:
            fitting = (products + together * _SIGNALS * longest) * itemsize / _TILE_BYTES
            tiles = math.ceil(min(fitting, _OVERLAP * products / repeated) if repeated else fitting)
            beyond_cache = max(fitting / tiles, 1) ** 0.25
            cost = (products + (tiles - 1) * repeated) * beyond_cache + _TRAFFIC * traffic
            yield _Cut(start, len(work), tiles), cost
