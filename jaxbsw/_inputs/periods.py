"""Positions on a circle: the length of the period, points that go once round it, and folding others into it."""

import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from .._engine import Array, Flag, Scalar, digits, is_traced, namespace, stop_gradient, with_standard_promotion
from .containers import unwrap
from .numbers import as_reals, holds_tracers, in_unit
from .positions import Digits, Origin, Points, as_axis, check_sorted
from .times import as_times
from .units import convert

# Two points that come within so many roundings of being a period apart are one point, given twice.
_ROUNDINGS = 4
# Gaps that differ by less than this share make an even grid.
_EVEN = 0.05
# Offsets within so many periods of their origin have all their digits.
_NEAR = 8
# A plain period beside times was hardly meant as seconds if it is under an hour, and the times lie many periods apart
# or span a great many. A year of hourly data with period=365.25 has 10 from point to point, and 86,400 in all.
_HOUR, _DAY, _PERIODS_APART, _PERIODS_IN_ALL = 3600, 86400, 10, 4e4
_DURATIONS = "np.timedelta64(24, 'h'), or for a year np.timedelta64(365, 'D') or np.timedelta64(31_556_952, 's')"


def read_period(period: Any, origin: Origin) -> Float[Array, ""] | None:
    """In the unit of x, which for times is seconds."""
    if period is None:
        return None
    if isinstance(period, bool) or getattr(period, "dtype", None) == np.dtype(bool):
        raise ValueError(
            "period is the length after which x repeats, and no switch. Pass that length, such as period=360 for "
            "degrees, or leave it out."
        )
    if holds_tracers(period):
        return as_reals(period, "period")
    contents, timed = unwrap(period, "period"), origin.kind != "numbers"
    if isinstance(period, str | bytes) or re.search(r"timedelta64\[\d*[YM]\]", str(contents.array.dtype)):
        cause = "is text" if isinstance(period, str | bytes) else "counts months or years, which have no fixed length"
        remedy = f"a duration such as {_DURATIONS}" if timed else "a number"
        raise ValueError(f"period={period!r} {cause}. Pass {remedy}.")
    times = as_times(contents, "period")
    if times and times[1] == "durations" and (timed or origin.unit is not None):
        second = 1 if timed else convert(np.ones(()), origin.unit, "s", "x")
        length = np.asarray(times[0] / np.timedelta64(1, "s") / second)
    elif timed and contents.unit is None:
        raise ValueError(f"x holds times, so period must be a duration, not {period!r}. Pass {_DURATIONS}.")
    elif times:
        raise ValueError(f"x holds numbers, so period must be a number in their unit, and no duration: got {period!r}.")
    else:
        length = np.asarray(in_unit(period, "period", "s" if timed else origin.unit, difference=True))
    if length.shape or not 0 < length < np.inf:
        raise ValueError(f"period must be one positive, finite length, not {period!r}.")
    return length


def read_beside(x: Any, origin: Origin, period: Array | None) -> Digits:
    """Points that go with knots. Times count as seconds beside plain knots, which is warned of if it seems a slip."""
    positions = origin.read(x, lenient=True)
    if period is None or is_traced(positions, period) or origin.kind != "numbers" or period >= _HOUR:
        return positions
    times = as_times(unwrap(x, "x"), "x")
    converted = times and times[1] == "durations" and origin.unit is not None
    if times and not converted and _is_far_too_short(float(period), positions.sum(-1)):
        warnings.warn(
            f"x holds times, which count as seconds beside knots that are plain numbers, and period={period:g} is far "
            "too short for that. Give the knots as times and the period as a duration, or turn x into numbers in the "
            "unit of the knots, as (x - start) / np.timedelta64(1, 'D') does for days.",
            RuntimeWarning,
            stacklevel=3,
        )
    return positions


def _is_far_too_short(period: float, seconds: Array) -> bool:
    distinct = np.unique(seconds[np.isfinite(np.asarray(seconds))])
    if len(distinct) < 2:
        return bool(distinct.any() and distinct[0] % _DAY == 0)  # a date without a time of day
    periods = np.ptp(distinct) / period
    return periods > _PERIODS_APART * (len(distinct) - 1) or (period >= 1 and periods > _PERIODS_IN_ALL)


def as_circle(
    values: Any, name: str, minimum: int, period: Any, either_way: bool = False, centre: bool = False
) -> Points:
    """Points that go once round a circle from any start, unwrapped so that they are in order.

    Traced ones are left to `is_increasing` and `is_within`.
    """
    given, origin = as_axis(values, name, minimum, centre)
    length = read_period(period, origin)
    assert length is not None
    if length.shape:
        raise ValueError(f"period must be one length, not an array of shape {length.shape}. For many, use jax.vmap.")
    grid = _unwrapped(given, length, either_way)
    if isinstance(given, np.ndarray) and isinstance(grid, np.ndarray):
        _check_circle(given, grid, length, origin, name, either_way)
    return Points(grid, np.asarray(len(grid) - 1), origin, length)


def _unwrapped(grid: Float[Array, " points"], period: Array, either_way: bool) -> Float[Array, " points"]:
    """If the points jump back once, as longitudes do from 180 to -180, those after the jump move on by a period."""
    xp, steps = namespace(grid, period), namespace(grid).diff(grid, prepend=grid[:1])
    falls, rises = xp.cumsum(steps < 0), xp.cumsum(steps > 0)
    forwards = (falls[-1] == 1) & ((rises[-1] > 0) | (not either_way))
    backwards = (rises[-1] == 1) & (falls[-1] > 0) & either_way
    # Three points that turn once can be read both ways, but only one reading stays within a period.
    forwards = forwards & ~(backwards & (grid[-1] > grid[0]))
    turns = xp.where(forwards, falls, xp.where(backwards, -rises, 0))
    if not is_traced(grid) and len(grid) > 2 and (np.all(steps[1:] > 0) or np.all(steps[1:] < 0)):
        return grid  # which stays concrete, even if the period is traced
    return grid + turns.astype(grid.dtype) * period


def _check_circle(
    given: np.ndarray, grid: np.ndarray, period: Array, origin: Origin, name: str, either_way: bool
) -> None:
    twice = f"{name} must lie within less than one period, and period is {period if is_traced(period) else period[()]}"
    for jump in np.flatnonzero(np.diff(grid != given)):
        if abs(grid[jump + 1] - grid[jump]) <= _slack(given, grid, period):
            raise ValueError(f"{twice}: {name}[{jump + 1}] repeats the point before it, up to rounding. Drop it.")
    check_sorted(grid, origin, name, either_way, given)
    if not is_traced(period) and not abs(grid[-1] - grid[0]) + _slack(given, grid, period) < period:
        raise ValueError(
            f"{twice}, but they span {abs(grid[-1] - grid[0]):g}. If the last point repeats the first, drop it. "
            f"Otherwise fold them ({name} % period), sort them, and merge any ties."
        )


def is_within(grid: Float[Array, " points"], period: Scalar) -> Flag:
    """Whether the ends of an ordered grid are two points of the circle, and in order."""
    xp = namespace(grid, period)
    return (abs(grid[-1] - grid[0]) + _slack(grid, grid, period) < period) & xp.isfinite(period)


def _slack(given: Float[Array, " points"], grid: Float[Array, " points"], period: Scalar) -> Scalar:
    """How far rounding may have moved two copies of one point apart. `grid` is the unwrapped `given`.

    Values that float32 holds are taken to have been rounded to it. On an even grid the rounding of the step adds up,
    as it does in `np.arange`, and the period may have been rounded too.
    """
    xp, eps, eps32 = namespace(grid, period), float(np.finfo(grid.dtype).eps), float(np.finfo(np.float32).eps)
    size, gaps = xp.abs(given).max(), abs(xp.diff(grid))
    with np.errstate(over="ignore"):
        single = (given.astype(np.float32) == given).all() & (given != xp.round(given)).any()
    rounding = xp.where(single, eps32, eps) * size
    even = (abs(gaps - gaps[0]) > _EVEN * gaps[0]).sum() <= (given is not grid) * (len(grid) > 3)
    likely = xp.where(even, len(grid) * rounding + _ROUNDINGS * eps32 * period, _ROUNDINGS * rounding)
    return xp.maximum(_ROUNDINGS * eps * size, xp.minimum(likely, xp.minimum(gaps[0], gaps[-1]) / 2))


@with_standard_promotion
def within_few_periods(positions: Digits, origin: Origin, period: Digits) -> Float[Array, "..."]:
    """The offsets of `positions` from their origin, less whole periods if they are far from it.

    Each digit gives up its periods before the digits are added, so a timestamp keeps its phase in float32.
    """
    traced = [array for array in (positions, origin.parts, period) if is_traced(array)]
    xp, dtype = (namespace(traced), traced[0].dtype) if traced else (np, np.dtype(float))
    high, middle, low = (xp.asarray(period, dtype)[..., i : i + 1] for i in range(3))
    length = high + middle + low
    missing = stop_gradient(high - length + middle + low)  # what rounding took from the period

    def phase(parts: Array) -> Any:
        parts = xp.asarray(parts, dtype)
        left = xp.fmod(parts, length)
        return (left - stop_gradient((parts - left) / length) * missing).sum(-1)

    offsets = origin.offsets(positions)
    with np.errstate(invalid="ignore"):
        return xp.where(abs(offsets) < _NEAR * length[..., 0], offsets, phase(positions) - phase(origin.parts))


def folded_into(x: Float[Array, "..."], start: Scalar, period: Scalar) -> Float[Array, "..."]:
    """The same phases, from `start` to one period beyond. Points that lie there already keep every bit."""
    xp = namespace(x, start, period)
    with np.errstate(invalid="ignore"):
        phase = xp.fmod(x - start, period)
    return xp.where((x >= start) & (x < start + period), x, start + xp.where(phase < 0, phase + period, phase))


def period_digits(period: Float[Array, "*batch"] | None) -> Digits | None:
    return None if period is None else digits.split(namespace(period).asarray(period))
