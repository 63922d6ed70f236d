"""The length after which positions repeat."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._algebra.backend import Array, Flag, Scalar, is_traced, namespace
from .containers import unwrap
from .numbers import as_reals, holds_tracers, in_unit
from .positions import Origin
from .times import as_times
from .units import convert

# Points whose span comes within so many roundings of the period have its two ends among them.
_ROUNDINGS = 4


def read_period(period: Any, origin: Origin) -> Float[Array, ""] | None:
    """In the unit of x, which for times is seconds."""
    if period is None or holds_tracers(period):
        return None if period is None else as_reals(period, "period")
    contents, timed = unwrap(period, "period"), origin.kind != "numbers"
    times = as_times(contents, "period")
    if times and times[1] == "durations" and (timed or origin.unit is not None):
        second = 1 if timed else convert(np.ones(()), origin.unit, "s", "x")
        length = np.asarray(times[0] / np.timedelta64(1, "s") / second)
    elif times or (timed and contents.unit is None):
        raise ValueError(
            "period must be a duration, such as np.timedelta64(24, 'h'), if x holds times, and else a number."
        )
    else:
        length = np.asarray(in_unit(period, "period", "s" if timed else origin.unit, difference=True))
    if length.shape or not 0 < length < np.inf:
        raise ValueError(f"period must be one positive, finite length, not {period!r}.")
    return length


def period_for(period: Any, grid: Float[Array, " points"], origin: Origin, name: str) -> Float[Array, ""] | None:
    """`read_period`, for ordered points that must lie within it. Traced ones are left to `is_within`."""
    length = read_period(period, origin)
    if length is not None and length.shape:
        raise ValueError(f"period must be one length, not an array of shape {length.shape}. For many, use jax.vmap.")
    if length is not None and not is_traced(grid, length) and not is_within(grid, length):
        raise ValueError(
            f"{name} must lie within less than one period, but span {abs(grid[-1] - grid[0]):g}, and period is "
            f"{length:g}. If the last point repeats the first, drop it. Otherwise fold them ({name} % period), sort "
            "them, and merge any ties."
        )
    return length


def is_within(grid: Float[Array, " points"], period: Scalar) -> Flag:
    xp = namespace(grid, period)
    slack = _ROUNDINGS * float(np.finfo(grid.dtype).eps) * xp.maximum(abs(grid[0]), abs(grid[-1]))
    return (abs(grid[-1] - grid[0]) + slack < period) & xp.isfinite(period)
