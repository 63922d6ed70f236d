"""The moments of neighbouring functions about one centre, by the binomial theorem. The first axis is the degree."""

import math

import numpy as np
from jaxtyping import Float

from .._engine import Array, Band, Call, Routine, namespace, periodic_window, window

Moments = Float[Array, "count _columns"]


def recentred(moments: Moments, shifts: Band) -> Float[Array, "count taps rows"]:
    """For each entry of `shifts`: the moments of its column, whose centre lies so far beyond that of its row."""
    found = _moved(moments, shifts, len(moments) * shifts.taps)
    return found.reshape(len(moments), shifts.taps, shifts.rows)


def combined(band: Band, moments: Moments, shifts: Float[Array, "taps rows"]) -> Float[Array, "count rows"]:
    """The moments of each row's combination of functions, each of which lies `shifts` beyond the row's centre."""
    return _moved(moments, band.holding(shifts), len(moments), band.values)


def powers(x: Float[Array, "taps rows"], count: int) -> Float[Array, "count taps rows"]:
    """Those of the degrees below `count`, which are the moments of a unit mass at x."""
    return recentred(window(np.ones((1, sum(x.shape)), x.dtype), 0, count, axis=0), Band(x))


def _moved(moments: Moments, shifts: Band, rows: int, *weights: Array) -> Array:
    start = shifts.start
    if shifts.period:
        size = shifts.stride * shifts.rows + shifts.taps
        start, moments = 0, periodic_window(window(moments, 0, shifts.period), start, size)
    return _routine(Call(((rows, shifts.rows),), (start, shifts.stride)), moments, shifts.values, *weights)[0]


def _define(call: Call, columns: Array, shift: Array, *weights: Array) -> list[Array]:
    xp, moments = namespace(columns, shift, weights), Band(shift, *call.words).neighbours(columns)
    moved = [
        sum((math.comb(q, k) * shift ** (q - k) * moments[k] for k in range(q)), start=moments[q])
        for q in range(len(moments))
    ]
    return [(xp.stack(moved) * weights[0]).sum(1) if weights else xp.concatenate(moved)]


_routine = Routine("recentre", _define, batched=False)
