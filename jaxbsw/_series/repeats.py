"""Values that are no measurements of their own: held ones, rows that are given twice, and straight lines across gaps.

Continuous noise does not give one value twice. Counts and rounded values do, so repeats are taken for copies only where
there are far more of them than chance explains. All functions work on the last axis, and under `jit`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._engine import Array, Scalar, namespace, running_maximum, safe_divide, stop_gradient, window
from .._inputs.weights import zeroed
from .robust import box_sum
from .sites import in_order, phases

Points = Float[Array, "*series points"]
Shared = Float[Array, "*#series points"]
Mask = Bool[Array, "*series points"]
Indices = Int[Array, "*series points"]

# Many short runs of equal values suggest forward-filled data. Fewer or longer runs may be true steps.
_FEWEST_RUNS, _SHORT = 16, 8
# A run this long, in points and in median runs, is a signal at rest and not a held value.
_STILL, _STILL_MEDIANS = 12, 8
# Rounded values move in equal steps. Two steps are equal if they differ by less than this share.
_SAME_SIZE = 0.005
# Values count as coarsely rounded where this share of the runs, in a window of _AROUND, lie between equal steps.
_COARSE, _AROUND = 0.3, 27
# Too few runs to act on still get a warning: at least _FEW of them, with a median length of up to _BRIEF.
_FEW, _BRIEF = 6, 4
# A step of more than this many times a stated noise is real.
_CLEAR = 6
# Two values count as equal within this many rounding errors.
_ROUNDINGS = 4
# A straight stretch is interpolated only if the rest is noisy, which takes this many changes of direction.
_ZIGZAGS = 8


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


def find_repeats(x: Shared, y: Points, weights: Shared, period: Scalar | None, sigma: Array | None) -> Repeats:
    """`x` and `weights` may be shared by all series. A stated `sigma` is believed: at 0 there are no copies."""
    x, y, weights, counts = _counting(x, y, weights, sigma)
    held = _holds(x, y, weights, counts, sigma)
    return held._replace(source=_take(_duplicates(x, y, weights, counts & ~held.copies, period), held.source))


def mostly_held(x: Shared, y: Points, weights: Shared, sigma: Array | None) -> Bool[Array, "*series"]:
    """Whether over a third of the values are held or filled in. As measurements, those would stop all smoothing."""
    x, y, weights, counts = _counting(x, y, weights, sigma)
    return 3 * _holds(x, y, weights, counts, sigma).copies.sum(-1) > counts.sum(-1)


def _counting(x: Shared, y: Points, weights: Shared, sigma: Array | None) -> tuple[Points, Points, Points, Mask]:
    """The arrays in one shape, and the points that count."""
    xp = namespace(x, y, weights, sigma)
    x, y, weights = (stop_gradient(part + xp.zeros_like(y, part.dtype)) for part in (x, y, zeroed(weights)))
    counts = (weights > 0) & ~xp.isnan(y) & (True if sigma is None else sigma[..., None] != 0)
    return x, xp.where(counts, y, 0), weights, counts


def _holds(x: Points, y: Points, weights: Points, counts: Mask, sigma: Array | None) -> Repeats:
    """In the order of x, a short run of equal values copies its first, and a filled gap the point before it."""
    xp, size = namespace(x, y, weights, counts), y.shape[-1]
    order = xp.lexsort((-weights, y, xp.where(counts, x, np.inf)), axis=-1)
    x, y, weights, counts = (_take(part, order) for part in (x, y, weights, counts))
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
    # Left out, a run beside a step that the stated noise cannot explain would end up far from the fit.
    steps = xp.maximum(arriving * (np.arange(size) > 0), leaving * (np.arange(size) < runs - 1))
    quiet = is_run if sigma is None else is_run & (steps * xp.sqrt(_take(weights, starts)) <= _CLEAR * sigma[..., None])
    eligible = quiet & fine & ~_at_a_limit(values, is_run)
    repeated = eligible & (lengths > 1) & (lengths <= xp.maximum(_STILL, _STILL_MEDIANS * median))
    held = _beyond_chance(_count(repeated), _count(eligible & rounded), 7) & (runs >= _FEWEST_RUNS) & (median <= _SHORT)

    # Most runs have several points, and they make no regular staircase or square wave.
    stepped = (10 * _count(lengths > 1) > 8 * runs) & (10 * _count(rounded) < 9 * runs)
    many = (runs >= _FEWEST_RUNS) | ((runs >= _FEW) & (median <= _BRIEF))
    doubtful = stepped & many & (2 * _count(quiet) > runs) & ~(held & (2 * _count(repeated) > runs))
    run_of = xp.maximum(xp.cumsum(opens, axis=-1) - 1, 0)
    copies = counts & _take(repeated & held & ~doubtful, run_of)
    first = _take(starts, run_of)
    if sigma is None:  # a line that is kept misleads only the estimate of the noise
        filled = _filled(x, y, counts)
        copies, first = copies | filled, xp.where(filled, _latest(~filled), first)
    return Repeats(_sources(copies, first, order), doubtful[..., 0])


def _filled(x: Points, y: Points, counts: Mask) -> Mask:
    """Points in order that lie on the line between their neighbours, in x or by row, while the others are noisy."""
    xp, size, eps = namespace(x, y, counts), y.shape[-1], _precision(y)
    inner = counts & window(counts, -1, size) & window(counts, 1, size)
    x = xp.where(counts, x, 0)
    (before, after), (rise, next_rise) = ((v - window(v, -1, size), window(v, 1, size) - v) for v in (x, y))
    slope = safe_divide(rise + next_rise, before + after)
    bend = rise - slope * before
    misses = xp.stack([abs(bend), abs(rise - next_rise) / 2])
    miss = misses.min(0)
    slack = _ROUNDINGS * eps * sum(map(xp.abs, (y, rise, next_rise, slope * x)))
    straight, bent = inner & (miss <= slack) & (rise * next_rise > 0), inner & (miss > slack)

    # Counts and rounded values are straight by chance, about as often as they miss by the least that they can.
    least = xp.where(bent, misses, np.inf).min(-1, keepdims=True)
    chance = _count(bent & (misses < 3 * xp.maximum(least, slack)).any(0))
    unlikely = _beyond_chance(_count(straight), chance, 7) & (2 * chance < _count(bent))
    threes = bent & window(bent, -1, size) & window(bent, 1, size)
    turns = xp.sign(bend) * xp.sign(window(bend, 1, size)) < 0
    zigzags = _count(threes & (turns | window(turns, -1, size)))
    return straight & unlikely & (zigzags >= _ZIGZAGS) & (2 * zigzags > _count(threes))


def _duplicates(x: Points, y: Points, weights: Points, counts: Mask, period: Scalar | None) -> Indices:
    """Equal values at one site copy the one that has the most weight, and a rounded value copies the whole one."""
    xp, size = namespace(x, y, weights, counts, period), y.shape[-1]
    folded, slack = phases(x, counts, period)
    ranking, opens = in_order(folded, counts, slack)
    site = _take(xp.cumsum(opens, axis=-1) - 1, xp.argsort(ranking, axis=-1))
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
    beside = own_eligible & _same_as_before(own_site) & (steps > 0)
    next_value = beside & (steps < 1.5 * gaps.min(-1, keepdims=True))
    chance = _count(eligible & same_value & (apart == 1)) + _count(next_value)

    copies = copies & _beyond_chance(_count(copies & window(opens, -1, size)), chance, 2)
    unique = _take(~same_value & ~window(same_value, 1, size), by_site)
    rounded, whole = _rounded_copies(own_value, steps, beside, unique)
    return _take(_sources(rounded, whole, _take(order, by_site)), _sources(copies, _latest(opens), order))


def _rounded_copies(values: Points, steps: Points, beside: Mask, unique: Mask) -> tuple[Mask, Indices]:
    """Which values are the one next to them, to fewer decimals, and the place of that one.

    A value is `beside` the one before it if it has its site. Unless most such pairs are copies, they are chance.
    The whole value must be `unique` in its series, which those of counts on another scale are not.
    """
    xp, size, eps = namespace(values, steps, beside), values.shape[-1], _precision(values)
    pair, unit = xp.stack([window(values, -1, size), values]), 10 ** xp.ceil(xp.log10(2 * xp.where(beside, steps, 1)))

    def is_multiple(unit: Array) -> Array:
        return abs(pair - unit * xp.round(pair / unit)) <= _ROUNDINGS * eps * abs(pair)

    # A copy has lost two decimals or more, or has passed through float32.
    single = (pair[::-1].astype(np.float32) == pair) & (pair[::-1] != pair)
    shorter = (is_multiple(unit) & ~is_multiple(unit / 10)[::-1]) | single
    earlier, later = beside & shorter & xp.stack([unique, window(unique, -1, size)])
    usual = 2 * _count(earlier | later) > _count(beside)
    return (later | window(earlier, 1, size)) & usual, xp.clip(np.arange(size) + 1 - 2 * later, 0, size - 1)


def _precision(values: Points) -> Float[Array, "*series 1"]:
    """Values that float32 holds are taken to have been rounded to it."""
    single = (values.astype(np.float32) == values).all(-1, keepdims=True)
    return namespace(values).where(single, np.finfo(np.float32).eps, np.finfo(values.dtype).eps).astype(values.dtype)


def _latest(marked: Mask) -> Indices:
    """For each place, the last marked one up to it."""
    return running_maximum(namespace(marked).where(marked, np.arange(marked.shape[-1]), 0))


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
