"""Values that only repeat a measurement: those that a logger holds or `ffill` copies, and rows that are given twice.

Continuous noise does not give one value twice. Counts and rounded values do, so repeats are taken for copies only where
there are far more of them than chance explains. All functions work on the last axis, and under `jit`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._engine import Array, Scalar, namespace, stop_gradient, window
from ..._inputs.weights import zeroed
from .level import box_sum
from .sites import phases

Points = Float[Array, "*series points"]
Mask = Bool[Array, "*series points"]
Indices = Int[Array, "*series points"]

# Holds need so many runs, and their median length must be at most this. Longer or fewer ones may be true steps.
_FEWEST_RUNS, _SHORT = 16, 8
# A run that is longer than both this and so many median runs is a still stretch.
_STILL, _STILL_MEDIANS = 12, 8
# Two steps have one size if they differ by less than this share.
_SAME_SIZE = 0.005
# Values are coarse where over this share of so many runs lie between two steps of one size.
_COARSE, _AROUND = 0.3, 27
# Fewer runs than holds need are still in doubt if there are so many, and their median length is at most this.
_FEW, _BRIEF = 6, 4


class Repeats(NamedTuple):
    """Point i copies point ``source[i]``, which is i itself for a measurement.

    A series is `doubtful` if it is made of runs that may be held values or true steps. Those are left as they are.
    """

    source: Indices
    doubtful: Bool[Array, "*series"]

    @property
    def copies(self) -> Mask:
        return self.source != np.arange(self.source.shape[-1])

    def counted_once(self, weights: Points) -> Points:
        return namespace(self, weights).where(self.copies, 0, weights)

    def passed_on(self, marks: Mask) -> Mask:
        """Each copy gets the mark of its source."""
        return _take(marks, self.source)


def find_repeats(x: Points, y: Points, weights: Points, period: Scalar | None, sigma: Array | None) -> Repeats:
    """`x` and `weights` may be shared by all series. One whose `sigma` is known to be 0 has no copies."""
    x, y, weights, counts = _counting(x, y, weights, sigma)
    held = _holds(x, y, weights, counts)
    return held._replace(source=_take(_duplicates(x, y, weights, counts & ~held.copies, period), held.source))


def mostly_held(x: Points, y: Points, weights: Points, sigma: Array | None) -> Bool[Array, "*series"]:
    """Whether over a third of the values are held ones. Taken for measurements, those would stop all smoothing."""
    x, y, weights, counts = _counting(x, y, weights, sigma)
    return 3 * _holds(x, y, weights, counts).copies.sum(-1) > counts.sum(-1)


def _counting(x: Points, y: Points, weights: Points, sigma: Array | None) -> tuple[Points, Points, Points, Mask]:
    """The arrays in one shape, and the points that count."""
    xp = namespace(x, y, weights, sigma)
    x, y, weights = (stop_gradient(part + xp.zeros_like(y, part.dtype)) for part in (x, y, zeroed(weights)))
    counts = (weights > 0) & ~xp.isnan(y) & (True if sigma is None else sigma[..., None] != 0)
    return x, xp.where(counts, y, 0), weights, counts


def _holds(x: Points, y: Points, weights: Points, counts: Mask) -> Repeats:
    """In the order of x, a short run of equal values copies its first."""
    xp, size = namespace(x, y, weights, counts), y.shape[-1]
    order = xp.lexsort((-weights, y, xp.where(counts, x, np.inf)), axis=-1)
    x, y, counts = (_take(part, order) for part in (x, y, counts))
    opens = counts & ~_same_as_before(y)

    # From here on, arrays have an entry for each run. A length counts the distinct x.
    runs, starts = _count(opens), xp.argsort(~opens, axis=-1, stable=True)
    is_run, values = np.arange(size) < runs, _take(y, starts)
    distinct = xp.cumsum(counts & (opens | ~_same_as_before(x)), axis=-1)
    first = xp.where(is_run, _take(distinct, starts), distinct[..., -1:] + 1)
    lengths = xp.diff(first, axis=-1, append=distinct[..., -1:] + 1)
    median = _take(xp.sort(xp.where(is_run, lengths, size), axis=-1), runs // 2)

    # A run between two steps of one size shows the rounding. Such runs are about as common as repeats by chance.
    arriving, leaving = (abs(window(values, shift, size) - values) for shift in (-1, 1))
    rounded = is_run & (abs(arriving - leaving) < _SAME_SIZE * arriving)
    fine = box_sum(rounded.astype(y.dtype), _AROUND) < _COARSE * box_sum(is_run.astype(y.dtype), _AROUND)
    eligible = is_run & fine & ~_at_a_limit(values, is_run)
    repeated = eligible & (lengths > 1) & (lengths <= xp.maximum(_STILL, _STILL_MEDIANS * median))
    held = _beyond_chance(_count(repeated), _count(eligible & rounded), 7) & (runs >= _FEWEST_RUNS) & (median <= _SHORT)

    # Most runs have several points, and they make no regular staircase or square wave.
    stepped = (10 * _count(lengths > 1) > 8 * runs) & (10 * _count(rounded) < 9 * runs)
    many = (runs >= _FEWEST_RUNS) | ((runs >= _FEW) & (median <= _BRIEF))
    doubtful = stepped & many & ~(held & (2 * _count(repeated) > runs))
    run_of = xp.maximum(xp.cumsum(opens, axis=-1) - 1, 0)
    copies = counts & _take(repeated & held & ~doubtful, run_of)
    return Repeats(_sources(copies, _take(starts, run_of), order), doubtful[..., 0])


def _duplicates(x: Points, y: Points, weights: Points, counts: Mask, period: Scalar | None) -> Indices:
    """Equal values at one site copy the one that has the most weight."""
    xp, size = namespace(x, y, weights, counts, period), y.shape[-1]
    site = _site_numbers(x, counts, period)
    order = xp.lexsort((-weights, site, xp.where(counts, y, np.inf)), axis=-1)
    site, y, counts = (_take(part, order) for part in (site, y, counts))
    same_value, apart = counts & _same_as_before(y), site - window(site, -1, size)
    opens = counts & ~(same_value & (apart == 0))
    eligible = counts & ~_at_a_limit(y, opens)
    copies = eligible & ~opens

    # Chance would as often give one value at two neighbouring sites, and two neighbouring values at one site.
    rank = xp.cumsum(~same_value, axis=-1)
    gaps = xp.where(counts & ~same_value & (rank > 1), y - window(y, -1, size), np.inf)
    by_site = xp.lexsort((rank, xp.where(counts, site, size)), axis=-1)
    own_site, own_value, own_eligible = (_take(part, by_site) for part in (site, y, eligible))
    steps = own_value - window(own_value, -1, size)
    next_value = own_eligible & _same_as_before(own_site) & (steps > 0) & (steps < 1.5 * gaps.min(-1, keepdims=True))
    chance = _count(eligible & same_value & (apart == 1)) + _count(next_value)

    copies = copies & _beyond_chance(_count(copies & window(opens, -1, size)), chance, 2)
    first = xp.maximum.accumulate(xp.where(opens, np.arange(size), 0), axis=-1)
    return _sources(copies, first, order)


def _site_numbers(x: Points, counts: Mask, period: Scalar | None) -> Indices:
    """Points tie as they do in `Sites`."""
    xp, size = namespace(x, counts, period), x.shape[-1]
    x, slack = phases(x, counts, period)
    order = xp.argsort(xp.where(counts, x, np.inf), axis=-1)
    opens = _take(x, order) > window(_take(x + slack, order), -1, size)
    return _take(xp.cumsum(opens & (np.arange(size) > 0), axis=-1), xp.argsort(order, axis=-1))


def _at_a_limit(values: Points, distinct: Mask) -> Mask:
    """Zero, the least or the greatest value, if it comes back. That is how dry days and a saturated sensor look."""
    xp = namespace(values, distinct)
    least = xp.where(distinct, values, np.inf).min(-1, keepdims=True)
    greatest = xp.where(distinct, values, -np.inf).max(-1, keepdims=True)
    at = [(values == limit) & (_count(distinct & (values == limit)) > 1) for limit in (0, least, greatest)]
    return at[0] | at[1] | at[2]


def _beyond_chance(found: Array, expected: Array, least: int) -> Array:
    """Over twice as many as expected, by a margin of three deviations and a `least` number."""
    excess = found - 2 * expected - least
    return (excess > 0) & (excess > 9 * expected // namespace(excess).maximum(excess, 1))  # its square may overflow


def _sources(copies: Mask, first: Indices, order: Indices) -> Indices:
    """The `copies` point to the `first` of their kind. Both are in this `order`, and the result in the given one."""
    xp = namespace(copies, first, order)
    return _take(xp.where(copies, _take(order, first), order), xp.argsort(order, axis=-1))


def _same_as_before(values: Array) -> Mask:
    return (values == window(values, -1, values.shape[-1])) & (np.arange(values.shape[-1]) > 0)


def _count(condition: Array) -> Int[Array, "*series 1"]:
    return condition.sum(-1, keepdims=True)


def _take(values: Array, indices: Array) -> Any:
    return namespace(values, indices).take_along_axis(values, indices, -1)
